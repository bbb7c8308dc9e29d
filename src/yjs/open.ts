import { checkOptions } from '../base/options/arguments.js'
import { invalidPeer } from '../base/options/invalid-peer.js'
import type { Address } from '../log/format/address.js'
import type { OpenOptions } from '../peer/options.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { addStoreType, STORE_CLASS, storeTypes } from '../peer/store-types.js'
import { YjsStore } from './yjs-store.js'

export const TYPE = 'yjs'

/** The options of a store, and one more. */
export interface DocumentOptions extends OpenOptions {
  /** The least time between two entries, so that a burst of typing shares them. The default is 200 ms. */
  batchMs?: number
}

/** A process that both requires and imports this package may have two builds of `YjsStore`, each with its own Yjs. */
const BUILD = Symbol.for('plaitdb.YjsStore')

export function addYjsType(): void {
  if (Object.hasOwn(storeTypes.get(TYPE) ?? {}, BUILD)) return
  addStoreType(TYPE, Object.defineProperty(YjsStore, BUILD, { value: true }))
}

/** Opens a Yjs store by name, creating it if need be, or by address. */
export async function openDocument(
  peer: PlaitDB,
  name: string | Address,
  options?: DocumentOptions,
): Promise<YjsStore> {
  if (!(peer instanceof PlaitDB)) throw invalidPeer(peer)
  addYjsType()
  const all = { create: true, ...checkOptions('options', options), type: TYPE, [STORE_CLASS]: YjsStore }
  return peer.open<YjsStore>(name, all)
}
