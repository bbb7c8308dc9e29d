import { backend } from '#crypto'
import type { Runtime } from '../../base/runtime.js'
import { type Binary, binaryToHex, toBinary, toHex } from '../../codec/bytes.js'
import { encodeValue } from '../../codec/value-encoder.js'
import type { Document } from '../merge/compare.js'

type IdForm = 'objectid' | 'uuid'

/** Makes the id of a new document. */
export type IdSource = (form: IdForm, collection: string, doc: Document) => string

const hexOf = (value: number, digits: number): string => value.toString(16).padStart(digits, '0').slice(-digits)

/** Sets the version and variant bits of a version 4 UUID. */
function uuidOf(bytes: Binary): string {
  const hex = binaryToHex(bytes)
  const variant = '89ab'[bytes.charCodeAt(8) >> 6]
  return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-${variant}${hex.slice(17, 20)}-${hex.slice(20, 32)}`
}

/** An ObjectId is the time in seconds, five bytes drawn once, and a counter. */
export function randomIds(runtime: Runtime): IdSource {
  let device = ''
  let count = 0
  return (form) => {
    if (form === 'uuid') return uuidOf(toBinary(runtime.randomBytes(16)))
    if (count % 2 ** 24 === 0) device = toHex(runtime.randomBytes(5))
    return hexOf(Math.max(0, Math.floor(runtime.now() / 1000)), 8) + device + hexOf(count++, 6)
  }
}

/**
 * Ids for a `once` transaction, derived from its idempotency key and the document. Devices that each run it give the
 * same documents the same ids, so none is duplicated.
 */
export function derivedIds(onceKey: string): IdSource {
  const counts = new Map<Binary, number>()
  return (form, collection, doc) => {
    const content = backend.sha256(encodeValue([onceKey, collection, doc]))
    counts.set(content, (counts.get(content) ?? 0) + 1)
    const bytes = backend.sha256(encodeValue([binaryToHex(content), counts.get(content)]))
    return form === 'uuid' ? uuidOf(bytes) : binaryToHex(bytes.slice(0, 12))
  }
}
