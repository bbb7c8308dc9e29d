// What is written inline is a new object on each render, so hooks compare by content.
import { useState } from 'react'
import { equalBytes } from '../codec/bytes.js'
import { isPlainObject } from '../codec/value-encoder.js'
import { Identity } from '../crypto/identity/identity.js'
import { Address } from '../log/format/address.js'

type Test = (left: unknown, right: unknown) => boolean

/** `others` compares what is not data, such as functions. */
export function isDeepEqual(left: unknown, right: unknown, others: Test = () => false): boolean {
  const pairs = new Map<unknown, Set<unknown>>()
  const isEqual: Test = (first, second) => {
    if (Object.is(first, second)) return true
    if (Object(first) !== first || Object(second) !== second) return false
    // One difference ends the whole walk, so a pair that comes again, by a shared reference or a cycle, can pass.
    const partners = pairs.get(first) ?? new Set()
    if (partners.has(second)) return true
    pairs.set(first, partners.add(second))
    return haveEqualContent(first, second, isEqual, others)
  }
  return isEqual(left, right)
}

function haveEqualContent(left: unknown, right: unknown, isEqual: Test, others: Test): boolean {
  if (Object.getPrototypeOf(left) !== Object.getPrototypeOf(right)) return false
  if (Array.isArray(left)) {
    const items = right as unknown[]
    return left.length === items.length && left.every((item, at) => isEqual(item, items[at]))
  }
  if (left instanceof Uint8Array) return equalBytes(left, right as Uint8Array)
  if (left instanceof Set || left instanceof Map) return isEqual([...left], [...(right as typeof left)])
  if (isPlainObject(left)) return isEqual(Object.entries(left), Object.entries(right as object))
  if (left instanceof Date) return Number(left) === Number(right)
  if (left instanceof Identity) return left.id === (right as Identity).id
  const isText = left instanceof RegExp || left instanceof URL || left instanceof Address
  return isText ? String(left) === String(right) : others(left, right)
}

/**
 * Gives the same options for as long as each render gives their like. A function, schema or plugin in them is taken
 * once, so that one written inline reopens nothing.
 */
export function useSettings<Value>(value: Value): Value {
  const [kept, setKept] = useState({ value })
  if (isDeepEqual(kept.value, value, () => true)) return kept.value
  setKept({ value })
  return value
}
