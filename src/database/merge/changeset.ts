// The operation of a database: all that one write or transaction does. docs/format.md describes it.
import { describe, malformed, PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { ARRAY } from '../../codec/cbor.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { encodeValue } from '../../codec/value-encoder.js'
import { encodeOperation, type Operation } from '../../stores/operation.js'
import { type Id, indexIn, isId } from './compare.js'
import { checkOps, type Op } from './ops.js'

const WRITE = 'WRITE'

/** A device that opens a collection without naming a key leaves the choice to others. */
export type Definition = readonly [collection: string, primaryKey: string | null, encrypted: readonly string[]]

/** The same operations on each of some documents. */
export type Step = readonly [collection: string, ids: readonly Id[], ops: readonly Op[]]

export interface Changeset {
  /** The idempotency key. Of the entries with the same key, only the first that touches a document changes it. */
  readonly onceKey: string | null
  readonly drops: readonly string[]
  readonly definitions: readonly Definition[]
  /** No document is in two steps. */
  readonly steps: readonly Step[]
  /** For a changeset that was read from the log, the operations of each step as they are encoded there. */
  readonly encodedOps?: readonly Uint8Array[]
  /** For a remnant, the place that each document of the steps had in the whole entry. */
  readonly indexes?: readonly number[] | undefined
}

export const NULL_BYTES = 8

/** The most nulls that operations can pad arrays with. */
function paddingOf(ops: readonly Op[]): number {
  let nulls = 0
  for (const op of ops) {
    if (op[0] === 'upgrade') nulls += paddingOf(op[3])
    for (let at = 1; at < op[1].length; at++) nulls += Math.min(Math.max(0, indexIn(op[1][at])), FORMAT.arrayPadding)
  }
  return nulls
}

export const paddingBytesOf = (ops: readonly Op[]): number => paddingOf(ops) * NULL_BYTES

/** Each document keeps its own copy of a step's operations and padding, so a small entry could fill the memory. */
function isAffordable(steps: readonly Step[], encodedBytes: number): boolean {
  let bytes = encodedBytes
  for (const [, ids, ops] of steps) {
    if (ids.length > 1) bytes += (ids.length - 1) * encodeValue(ops).length
    bytes += ids.length * paddingBytesOf(ops)
  }
  return bytes <= FORMAT.changesetBytes
}

export function encodeChangeset({ onceKey, drops, definitions, steps }: Changeset): Uint8Array {
  const payload = encodeOperation(WRITE, onceKey, [drops, definitions, steps])
  if (isAffordable(steps, payload.length)) return payload
  const message = `One write can hold at most ${FORMAT.changesetBytes} bytes, counting an update once for each document`
  throw new PlaitError('TOO_LARGE', `${message}; split it into several`)
}

const isName = (value: unknown): boolean => typeof value === 'string' && value !== ''
const isListOf = (value: unknown, test: (item: unknown) => boolean): boolean =>
  Array.isArray(value) && value.every(test)
const isTriple = (value: unknown): value is unknown[] => Array.isArray(value) && value.length === 3
const isDefinition = (value: unknown): boolean =>
  isTriple(value) && isName(value[0]) && (value[1] === null || isName(value[1])) && isListOf(value[2], isName)
const isStep = (value: unknown): boolean => isTriple(value) && isName(value[0]) && isListOf(value[1], isId)

/** Decodes like `decodeValue`, and notes where the third item of each list in the third list lies. */
function decodeNotingOps(bytes: Uint8Array, encodedOps: Uint8Array[]): unknown {
  const reader = new ValueReader(bytes)
  const listOf = (read: (at: number) => unknown): unknown => {
    if (reader.peek() !== ARRAY) return reader.value()
    // An `Operation` is well-formed CBOR, so the count is true.
    const items: unknown[] = new Array(reader.head(ARRAY))
    for (let at = 0; at < items.length; at++) items[at] = read(at)
    return items
  }
  const inStep = (at: number): unknown => {
    const start = reader.offset
    const value = reader.value()
    if (at === 2) encodedOps.push(bytes.subarray(start, reader.offset))
    return value
  }
  return listOf((at) => (at === 2 ? listOf(() => listOf(inStep)) : reader.value()))
}

/** Two documents with one place would overwrite each other. */
function checkIndexes(indexes: unknown, steps: readonly Step[]): void {
  const count = steps.reduce((total, [, ids]) => total + ids.length, 0)
  const isPlace = (index: unknown): boolean => typeof index === 'number' && index >>> 0 === index
  if (
    !isListOf(indexes, isPlace) ||
    (indexes as number[]).length !== count ||
    new Set(indexes as number[]).size !== count
  )
    throw malformed('it does not give each document a place of its own')
}

/** @internal Throws `MALFORMED` unless the whole changeset is valid. */
export function readChangeset({ op, key, encodedValue, remnant }: Operation): Changeset {
  if (op !== WRITE) throw malformed(`the operation ${describe(op)} is unknown to a database`)
  if (key !== null && (key === '' || key.length > FORMAT.onceKeyCharacters))
    throw malformed('its mark is empty or too long')
  const encodedOps: Uint8Array[] = []
  const value = decodeNotingOps(encodedValue, encodedOps)
  const indexes = remnant && Array.isArray(value) && value.length === 4 ? value.pop() : undefined
  if (!isTriple(value) || ![isName, isDefinition, isStep].every((test, index) => isListOf(value[index], test))) {
    throw malformed('it is not a list of drops, definitions and steps')
  }
  const [drops, definitions, steps] = value as [string[], Definition[], Step[]]
  const seen = new Map<string, Set<Id>>()
  for (const [collection, ids, ops] of steps) {
    if (!indexes || !Array.isArray(ops) || ops.length > 0) checkOps(ops)
    const touched = seen.get(collection) ?? new Set()
    seen.set(collection, touched)
    for (const id of ids) {
      if (touched.has(id)) throw malformed(`it edits the document ${describe(id)} twice`)
      touched.add(id)
    }
  }
  if (!isAffordable(steps, encodedValue.length)) throw malformed('its steps come to more than one write may hold')
  if (indexes !== undefined) checkIndexes(indexes, steps)
  return { onceKey: key, drops, definitions, steps, encodedOps, indexes }
}
