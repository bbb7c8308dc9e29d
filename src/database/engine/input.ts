// Takes in what callers give: a copy, so that changing it after the call changes nothing.

import { hasCode } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import { isWellFormed } from '../../codec/utf8.js'
import { decodeValue } from '../../codec/value-decoder.js'
import { encodeValue, isPlainObject } from '../../codec/value-encoder.js'
import { copy, type Document, type Id, isId } from '../merge/compare.js'

/** An ObjectId of `bson` or `bson-objectid`. It is kept as its 24 hex digits. */
export interface ObjectIdLike {
  toHexString(): string
}

/** An id, an ObjectId, or an object that holds one under the primary key. */
export type IdLike = Id | ObjectIdLike | object

export function isObjectId(value: unknown): value is ObjectIdLike {
  return typeof (value as ObjectIdLike | undefined)?.toHexString === 'function'
}

export const hexOfObjectId = (leaf: unknown): unknown => (isObjectId(leaf) ? leaf.toHexString() : leaf)

/** The value as the log would give it back. Throws with the path of whatever cannot be stored. */
export function takeValue(name: string, value: unknown): unknown {
  if (typeof value === 'number' || typeof value === 'boolean' || value === null) return value
  if (typeof value === 'string' && isWellFormed(value)) return value
  try {
    return decodeValue(encodeValue(value, name))
  } catch (error) {
    if (!hasCode(error, 'INVALID_VALUE') || !error.message.includes(' is an instance of ')) throw error
    return decodeValue(encodeValue(copy(value, hexOfObjectId), name))
  }
}

export function takeDocument(name: string, doc: unknown): Document {
  if (!isPlainObject(doc)) throw invalidArgument(name, 'a plain object', doc)
  return takeValue(name, doc) as Document
}

export function checkId(name: string, id: unknown): Id {
  if (isId(id)) return id
  throw invalidArgument(name, 'a non-empty string, a finite number or an ObjectId', id)
}

export function takeId(name: string, given: unknown, primaryKey: string): Id {
  const isHolder = isPlainObject(given) && !isObjectId(given)
  return checkId(name, hexOfObjectId(isHolder ? (given[primaryKey] ?? given._id) : given))
}

export function checkList<Item>(name: string, list: readonly Item[]): readonly Item[] {
  if (!Array.isArray(list)) throw invalidArgument(name, 'an array', list)
  return list
}
