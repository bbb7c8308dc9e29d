// A carrier is an operation whose name is empty, which no type of store can write. Its key says what it holds.
import { CHECKPOINTS } from '../../../base/checkpoint-limits.js'
import { setBounded } from '../../../base/containers/maps-and-lists.js'
import { rangeAt } from '../../../base/containers/ranges.js'
import { fromBinary } from '../../../codec/bytes.js'
import { HASH_BYTES, type Hash, toHash } from '../../../codec/cid.js'
import { Cursor } from '../../../log/cursor.js'
import { CARRIER, encodeOperation, Operation } from '../../operation.js'
import { type Basis, MISSING, type PayloadReader } from '../../read-result.js'

export interface Carried {
  /** By the hash of each one's entry. */
  readonly remnants?: ReadonlyMap<Hash, Uint8Array>
  readonly erased?: ReadonlySet<string>
  readonly summary?: Uint8Array
}

export function encodeCarrier({ remnants, erased, summary }: Carried): Uint8Array {
  if (remnants)
    return encodeOperation(
      CARRIER,
      'remnants',
      Array.from(remnants, ([hash, bytes]) => [fromBinary(hash), bytes]),
    )
  return erased ? encodeOperation(CARRIER, 'erased', [...erased]) : encodeOperation(CARRIER, 'summary', summary)
}

const isRemnant = (item: unknown): item is [Uint8Array, Uint8Array] =>
  Array.isArray(item) &&
  item.length === 2 &&
  item.every((part) => part instanceof Uint8Array) &&
  item[0].length === HASH_BYTES

/** An operation that is no carrier, or a malformed one, holds nothing. */
export function decodeCarrier(operation: Operation): Carried {
  if (operation.op !== CARRIER) return {}
  const { key, value } = operation
  if (key === 'summary') return value instanceof Uint8Array ? { summary: value } : {}
  if (!Array.isArray(value)) return {}
  if (key === 'erased') return value.every((id) => typeof id === 'string') ? { erased: new Set(value) } : {}
  if (key !== 'remnants' || !value.every(isRemnant)) return {}
  return { remnants: new Map(value.map(([hash, bytes]) => [toHash(hash), bytes])) }
}

interface Cached {
  readonly recent: Map<number, Carried>
  /** Every late entry needs these, and they are small. */
  readonly erased: Map<number, Carried>
}

const caches = new WeakMap<PayloadReader, Cached>()

/** What the carrier at a position holds, or the id of the key that it waits for, which is `MISSING` for its payload. */
export async function carriedAt(reader: PayloadReader, position: number, basis: Basis): Promise<Carried | Hash> {
  if (rangeAt(basis.checkpoints?.pruned ?? [], position)) return {}
  const cache = caches.get(reader) ?? { recent: new Map(), erased: new Map() }
  caches.set(reader, cache)
  const known = cache.recent.get(position) ?? cache.erased.get(position)
  if (known) return known
  const record = await new Cursor(reader.log).find(position, 'up')
  const read = record ? await reader.readPayload({ record, position }, basis) : MISSING
  if (typeof read === 'string') return read
  if (!(read instanceof Operation)) return {}
  const carried = decodeCarrier(read)
  if (carried.erased) cache.erased.set(position, carried)
  else if (carried.remnants) setBounded(cache.recent, position, carried, CHECKPOINTS.cachedCarriers)
  return carried
}
