// What is written inline is a new object on each render, so hooks compare by content.
import { useState } from 'react'
import { equalBytes } from '../codec/bytes.js'
import { isPlainObject } from '../codec/value-encoder.js'
import { Identity } from '../crypto/identity/identity.js'
import { Address } from '../log/format/address.js'

type Test = (left: unknown, right: unknown) => boolean

/** `others` compares what is not data, such as functions. */
export function isDeepEqual(left: unknown, right: unknown, others: Test = () => false): boolean {
  if (Object.is(left, right)) return true
  if (Object(left) !== left || Object(right) !== right) return false
  if (Object.getPrototypeOf(left) !== Object.getPrototypeOf(right)) return false
  if (Array.isArray(left)) {
    const items = right as unknown[]
    return left.length === items.length && left.every((item, at) => isDeepEqual(item, items[at], others))
  }
  if (left instanceof Uint8Array) return equalBytes(left, right as Uint8Array)
  if (left instanceof Set || left instanceof Map) return isDeepEqual([...left], [...(right as typeof left)], others)
  if (isPlainObject(left)) return isDeepEqual(Object.entries(left), Object.entries(right as object), others)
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
