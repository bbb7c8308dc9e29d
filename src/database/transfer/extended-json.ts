// MongoDB's Extended JSON, which carries the values that JSON cannot.

import { base64pad } from 'multiformats/bases/base64'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { toHex } from '../../codec/bytes.js'
import { linesIn } from '../../codec/utf8.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import type { Document } from '../merge/compare.js'

type Unwrap = (operand: unknown) => unknown

const matching =
  (pattern: RegExp, read: (text: string) => unknown): Unwrap =>
  (operand) =>
    typeof operand === 'string' && pattern.test(operand) ? read(operand) : undefined

const INTEGER = /^[+-]?\d{1,4000000}$/
const DECIMAL = /^(?:[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?|-?Infinity|NaN)$/

/** A decimal is taken only if a number prints the same digits. */
function fromDecimal(text: string): number | undefined {
  const digitsOf = (numeral: string): string =>
    /[1-9](?:\d*[1-9])?/.exec(numeral.split(/e/i)[0].replace('.', ''))?.[0] ?? ''
  return text.length <= 64 && digitsOf(text) === digitsOf(String(Number(text))) ? Number(text) : undefined
}

export function fromDate(operand: unknown): Date | undefined {
  const time = isPlainObject(operand) ? matching(INTEGER, Number)(operand.$numberLong) : operand
  // Without a zone, the text would be read in that of this device.
  const isExact =
    typeof time === 'number' || /^[+-]?\d{4,6}-\d\d-\d\d(?:[T ][\d:.]+(?:Z|[+-]\d\d:?\d\d))?$/.test(String(time))
  const date = new Date(time as string | number)
  return isExact && !Number.isNaN(date.getTime()) && (typeof time === 'number' || isDayOfMonth(String(time)))
    ? date
    : undefined
}

/** JavaScript would read 30 February as a day in March. */
function isDayOfMonth(text: string): boolean {
  const [day] = text.split(/[T ]/)
  return new Date(day).getUTCDate() === Number(day.slice(-2))
}

/** A UUID becomes its text, like one in `$uuid`, so that it can be an id. */
function fromBinary(operand: unknown): Uint8Array | string | undefined {
  const { base64, subType } = isPlainObject(operand) ? operand : { base64: operand, subType: undefined }
  try {
    const bytes = base64pad.baseDecode(base64 as string)
    if (Number(subType) !== 4 || bytes.length !== 16) return bytes
    return toHex(bytes).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
  } catch {
    return undefined
  }
}

/** Each gives nothing for an operand that it cannot read. */
const WRAPPERS = new Map<string, Unwrap>([
  ['$oid', matching(/^[\da-f]{24}$/i, (hex) => hex.toLowerCase())],
  ['$uuid', matching(/^[\da-f-]{36}$/i, String)],
  ['$numberInt', matching(/^[+-]?\d{1,10}$/, Number)],
  ['$numberLong', matching(INTEGER, BigInt)],
  ['$numberDouble', matching(DECIMAL, Number)],
  ['$numberDecimal', matching(DECIMAL, fromDecimal)],
  ['$date', fromDate],
  ['$binary', fromBinary],
])

/** Holds an object that would otherwise be taken for a wrapper. It is PlaitDB's own. */
const LITERAL = '$literal'

function wrapperOf(doc: Document): string | undefined {
  const keys = Object.keys(doc)
  if (keys.length === 2 && typeof doc.$binary === 'string' && '$type' in doc) return '$binary'
  return keys.length === 1 && (WRAPPERS.has(keys[0]) || keys[0] === LITERAL) ? keys[0] : undefined
}

const mapFields = (doc: Document, convert: (value: unknown, name: string) => unknown): Document =>
  Object.fromEntries(Object.entries(doc).map(([name, value]) => [name, convert(value, name)]))

export function toExtendedJson(value: unknown): unknown {
  if (typeof value === 'bigint') return { $numberLong: String(value) }
  if (typeof value === 'number') {
    if (Object.is(value, -0)) return { $numberDouble: '-0.0' }
    return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? value : { $numberDouble: String(value) }
  }
  if (value instanceof Uint8Array) return { $binary: { base64: base64pad.baseEncode(value), subType: '00' } }
  if (value instanceof Date) {
    const year = value.getUTCFullYear()
    return { $date: year >= 1970 && year <= 9999 ? value.toISOString() : { $numberLong: String(value.getTime()) } }
  }
  if (Array.isArray(value)) return value.map(toExtendedJson)
  if (!isPlainObject(value)) return value
  const doc = mapFields(value, toExtendedJson)
  return wrapperOf(value) ? { [LITERAL]: doc } : doc
}

/** `name` is the path to the value, for errors. */
export function fromExtendedJson(value: unknown, name: string, depth = 0): unknown {
  if (depth > FORMAT.valueDepth)
    throw new PlaitError('TOO_LARGE', `The data is nested more than ${FORMAT.valueDepth} levels deep`)
  if (Array.isArray(value)) return value.map((item, index) => fromExtendedJson(item, `${name}[${index}]`, depth + 1))
  if (!isPlainObject(value)) return value
  const wrapper = wrapperOf(value)
  const fields = wrapper === undefined ? value : wrapper === LITERAL ? value[LITERAL] : undefined
  if (isPlainObject(fields))
    return mapFields(fields, (member, field) => fromExtendedJson(member, `${name}.${field}`, depth + 1))
  const operand = '$type' in value ? { base64: value.$binary, subType: value.$type } : value[wrapper as string]
  const read = WRAPPERS.get(wrapper as string)?.(operand)
  if (read !== undefined) return read
  throw new PlaitError(
    'INVALID_VALUE',
    `${describe(name)} has a ${wrapper} that cannot be read exactly: ${describe(operand)}`,
  )
}

/** The place after the quote that ends a string whose text begins at `start`. */
export function endOfString(text: string, start: number): number {
  let end = start
  while (end < text.length && text[end] !== '"') end += text[end] === '\\' ? 2 : 1
  return end + 1
}

/** `JSON.parse` would round a long integer. */
function keepingDigits(text: string): string {
  if (!/\d{16}/.test(text)) return text
  const parts: string[] = []
  const tokens = /"|-?\d[\d.eE+-]*/g
  let copied = 0
  for (let token = tokens.exec(text); token; token = tokens.exec(text)) {
    const end = tokens.lastIndex
    if (token[0] === '"') tokens.lastIndex = endOfString(text, end)
    else if (INTEGER.test(token[0]) && !Number.isSafeInteger(Number(token[0]))) {
      parts.push(text.slice(copied, token.index), `{"$numberLong":"${token[0]}"}`)
      copied = end
    }
  }
  return parts.join('') + text.slice(copied)
}

/** Parses JSON without rounding long integers. Wrappers such as `{ $oid }` are not converted. */
export function parseValue(text: string, name: string): unknown {
  try {
    return JSON.parse(keepingDigits(text))
  } catch (error) {
    throw toPlaitError(error, 'MALFORMED', `${name} is not JSON`)
  }
}

/** Where each outermost object ends. */
function* endsOfObjects(text: string): Generator<number> {
  const tokens = /["{}]/g
  let depth = 0
  for (let token = tokens.exec(text); token; token = tokens.exec(text)) {
    if (token[0] === '"') tokens.lastIndex = endOfString(text, tokens.lastIndex)
    else if (token[0] === '{') depth++
    else if (--depth === 0) yield tokens.lastIndex
  }
}

/** Reads an array, or documents one after another as `mongoexport` writes them. Wrappers are not converted. */
export function parseJson(text: string): unknown[] {
  if (text.trim() === '') return []
  if (!text.trimStart().startsWith('{')) return [parseValue(text.trim(), 'The data')].flat()
  const docs: unknown[] = []
  let [start, line] = [0, 1]
  for (const end of [...endsOfObjects(text), text.length]) {
    const part = text.slice(start, end)
    const body = part.trimStart()
    line += linesIn(part.slice(0, part.length - body.length))
    if (body !== '') docs.push(parseValue(body, `Line ${line}`))
    line += linesIn(body)
    start = end
  }
  return docs
}
