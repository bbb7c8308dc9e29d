// The `next` of a page: where its last document stands in the query's order.
//
//   base64url( check, CBOR of [sort values, place, the ranking's mean length and weights] )
//
// The check is a hash of the rest and of the order, so a cursor that was cut short or is for another order is refused.
import { base64url } from 'multiformats/bases/base64'
import { backend } from '#crypto'
import { PlaitError } from '../../base/errors.js'
import { concatBytes, equalBytes, fromBinary, toBinary } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { PLACE_BYTES } from '../merge/version.js'
import type { Query } from './selection.js'
import type { Order, Position } from './sort.js'
import { Ranking } from './text/ranking.js'
import type { Search } from './text/search.js'

const CHECK_BYTES = 6

const rankedSearchOf = ({ matcher, order }: Query): Search | undefined =>
  order.fields.length === 0 ? matcher.conditions.search : undefined

function checkOf(query: Query, body: Uint8Array): Uint8Array {
  const { fields, collation } = query.order
  const order = JSON.stringify([fields, fields.length > 0 && collation.name, rankedSearchOf(query)?.terms])
  return fromBinary(backend.sha256(concatBytes([encodeText(order), body])).slice(0, CHECK_BYTES))
}

/** `order` is the one that the query's results came with. */
export function encodePageCursor(query: Query, { ranking }: Order, { keys, place }: Position): string {
  // The sort value of an empty array is `undefined`, which CBOR here cannot hold.
  const values = keys.map((key) => (key === undefined ? [] : [key]))
  const body = encodeValue([values, fromBinary(place), ranking ? [ranking.meanLength, ...ranking.weights] : []])
  return base64url.baseEncode(concatBytes([checkOf(query, body), body]))
}

function bodyOf(query: Query, cursor: string): unknown {
  try {
    const bytes = base64url.baseDecode(cursor)
    const body = bytes.subarray(CHECK_BYTES)
    return equalBytes(bytes.subarray(0, CHECK_BYTES), checkOf(query, body)) ? decodeValue(body) : undefined
  } catch {
    return undefined
  }
}

const isListOf = (value: unknown, length: number, test: (item: unknown) => boolean): value is unknown[] =>
  Array.isArray(value) && value.length === length && value.every(test)

/** The query for what follows a cursor. Anyone can compute a check, so the rest is checked too. */
export function queryAfter(query: Query, cursor: unknown): Query {
  const search = rankedSearchOf(query)
  const body = typeof cursor === 'string' ? bodyOf(query, cursor) : undefined
  const [values, place, numbers] = Array.isArray(body) ? body : []
  const isValue = (item: unknown): boolean => Array.isArray(item) && (!search || Number.isFinite(item[0]))
  const isWeight = (item: unknown): boolean => Number.isFinite(item) && (item as number) > 0
  if (
    !isListOf(values, search ? 2 : query.order.fields.length, isValue) ||
    !isListOf(numbers, search ? search.terms.length + 1 : 0, isWeight) ||
    !(place instanceof Uint8Array && place.length === PLACE_BYTES)
  ) {
    const wanted = 'the `next` of a page with the same sort, collation and search'
    throw new PlaitError('INVALID_ARGUMENT', `after must be ${wanted}. Leave it out for the first page`)
  }
  const [meanLength, ...weights] = numbers as number[]
  const order = search ? query.order.rankedBy(new Ranking(search, meanLength, weights)) : query.order
  return { ...query, order, after: { keys: values.map((item) => (item as unknown[])[0]), place: toBinary(place) } }
}
