import { checkOptions, invalidArgument } from '../base/arguments.js'
import type { Address } from '../log/address.js'
import type { OpenOptions } from '../peer/options.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { addStoreType } from '../peer/store-types.js'
import { YjsStore } from './document.js'

export const TYPE = 'yjs'

/** The options of a store, and one more. */
export interface DocumentOptions extends OpenOptions {
  /** The least time between two entries, so that a burst of typing shares them. The default is 200 ms. */
  batchMs?: number
}

export function addYjsType(): void {
  addStoreType(TYPE, YjsStore)
}

/** Opens a Yjs store by name, creating it if need be, or by address. */
export async function openDocument(
  peer: PlaitDB,
  name: string | Address,
  options?: DocumentOptions,
): Promise<YjsStore> {
  if (!(peer instanceof PlaitDB)) throw invalidArgument('peer', 'a PlaitDB instance', peer)
  addYjsType()
  return peer.open<YjsStore>(name, { create: true, ...checkOptions('options', options), type: TYPE })
}
