// How a dotted name reaches into a document, after MongoDB.
import { describe, PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { fieldOf, indexIn, type Path } from '../merge/compare.js'
import type { Collation } from './collation/collation.js'

export function parsePath(field: unknown): Path {
  const path = typeof field === 'string' ? field.split('.', FORMAT.documentDepth + 1) : ['']
  if (path.length > FORMAT.documentDepth) {
    throw new PlaitError('TOO_LARGE', `The field ${describe(field)} has more than ${FORMAT.documentDepth} steps`)
  }
  if (!path.includes('') && !path.includes('__proto__')) return path
  const rule = 'A field is named by steps with dots between them, and no step can be empty or __proto__'
  throw new PlaitError('INVALID_ARGUMENT', `${describe(field)} does not name a field. ${rule}`)
}

export function nameOf(path: Path): string {
  return describe(path.join('.'))
}

/** `isItem` says that the last step was an index. An array that is found so is one value, and does not stand for its items. */
type Visit = (found: unknown, isItem: boolean) => boolean

/**
 * Whether any value at the end of a path passes. An array on the way stands for each of its objects. `onOthers` is called
 * for an array in which the path also leads nowhere, since it is too short or has items of another kind.
 */
export function someAt(value: unknown, path: Path, test: Visit, onOthers?: () => void, at = 0): boolean {
  if (at === path.length) return test(value, false)
  const step = path[at]
  if (!Array.isArray(value)) {
    return isPlainObject(value) ? someAt(fieldOf(value, step), path, test, onOthers, at + 1) : test(undefined, false)
  }
  const index = indexIn(step)
  if (index >= 0 && index < value.length) {
    if (at + 1 === path.length ? test(value[index], true) : someAt(value[index], path, test, onOthers, at + 1))
      return true
  } else if (onOthers && (index >= 0 || value.length === 0 || !value.every(isPlainObject))) onOthers()
  return value.some(
    (item) => isPlainObject(item) && (index < 0 || Object.hasOwn(item, step)) && someAt(item, path, test, onOthers, at),
  )
}

/** The values at a path that exist, with each array spread into its items. */
export function valuesAt(doc: unknown, path: Path): unknown[] {
  const values: unknown[] = []
  someAt(doc, path, (found) => {
    if (Array.isArray(found)) for (const item of found) values.push(item)
    else if (found !== undefined) values.push(found)
    return false
  })
  return values
}

/**
 * What a document is indexed and sorted by, in normal form. An absent field is null, and an empty array `undefined`. Where
 * the path leads nowhere in an array, that is null too. A unique index claims no such null beside other values.
 */
export function keysAt(doc: unknown, path: Path, collation: Collation, areClaims = false): unknown[] {
  const own = path.length === 1 && isPlainObject(doc) ? (fieldOf(doc, path[0]) ?? null) : undefined
  if (own !== undefined && !Array.isArray(own)) return [collation.normalize(own)]
  const keys: unknown[] = []
  const keep: Visit = (found, isItem) => {
    if (!Array.isArray(found)) keys.push(found ?? null)
    else if (found.length === 0) keys.push(undefined)
    else if (isItem) keys.push(found)
    else for (const item of found) keys.push(item)
    return false
  }
  someAt(doc, path, keep, areClaims ? undefined : () => keys.push(null))
  if (keys.length === 0) return [null]
  return keys.map(collation.normalize)
}
