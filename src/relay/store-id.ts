import { cidToHash, type Hash } from '../codec/cid.js'
import { type Address, parseAddress } from '../log/format/address.js'

/** Operators and tokens name a store by its address or by its root alone. Throws for anything else. */
export function storeIdOf(store: string | Address): Hash {
  return (typeof store === 'string' && cidToHash(store)) || (cidToHash(parseAddress(store).root) as Hash)
}
