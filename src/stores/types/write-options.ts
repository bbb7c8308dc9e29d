import { refuseUnsupported, unsupportedOptions } from '../../base/options/unsupported.js'
import type { Store } from '../store.js'

/**
 * OrbitDB's writes take options as their last argument. PlaitDB's take none, so their signatures show none, but any
 * that are passed are checked. `pin` is accepted, since entries are never collected as garbage.
 */
export function checkWriteOptions(store: Pick<Store, 'private'>, options: unknown): void {
  if (options === undefined) return
  refuseUnsupported('A write', unsupportedOptions('A write', options, { known: ['pin'], isPrivate: store.private }))
}
