// Operators on text. A change of case covers all of Unicode, where MongoDB defines it for ASCII alone.
import { encodeText } from '../../../codec/utf8.js'
import { compareValues, isNumeric } from '../../merge/compare.js'
import { Pattern } from '../pattern/pattern.js'
import { SLOT_BYTES } from './budget.js'
import {
  asNumber,
  asText,
  asWhole,
  isNil,
  named,
  nullable,
  nullableFirst,
  positional,
  refuse,
  variadic,
} from './operands.js'
import type { Operator, Operators, Scope } from './scope.js'

const bytesIn = (text: string): number => encodeText(text).length

function codePointsIn(text: string): number {
  let count = text.length
  for (let at = 0; at < text.length; at++) if ((text.charCodeAt(at) & 0xfc00) === 0xdc00) count--
  return count
}

/** The older operators take null as empty, and numbers, flags and dates as their text. */
function coerced(value: unknown): string {
  if (isNil(value)) return ''
  if (value instanceof Date) return value.toISOString()
  return isNumeric(value) || typeof value === 'boolean' ? String(value) : asText(value)
}

/** Where the text has come to this many bytes or code points, or -1 if that is within a character. */
function offsetOf(text: string, count: number, inBytes: boolean): number {
  let [at, passed] = [0, 0]
  while (at < text.length && passed < count) {
    const code = text.codePointAt(at) as number
    passed += !inBytes || code < 0x80 ? 1 : code < 0x800 ? 2 : code < 0x10000 ? 3 : 4
    at += code > 0xffff ? 2 : 1
  }
  return passed > count ? -1 : at
}

const $substrBytes = positional(3, 3, ([given, ...range]) => {
  const text = coerced(given)
  const [start, length] = range.map((bound) => Math.trunc(asNumber(bound)))
  if (!(start >= 0)) refuse('a start from 0 up', start)
  const [from, to] = [start, length < 0 ? Infinity : start + length].map((bytes) => offsetOf(text, bytes, true))
  if (from < 0 || to < 0) throw new Error('would cut a character in two. Use $substrCP')
  return text.slice(from, to)
})

const indexOf = (inBytes: boolean): Operator =>
  nullableFirst(2, 4, ([given, sought, ...range]) => {
    const [text, part, lengthOf] = [asText(given), asText(sought), inBytes ? bytesIn : codePointsIn]
    const [start = 0, end = Infinity] = range.map((bound) => asWhole(bound, 0))
    if (start > Math.min(end, lengthOf(text))) return -1
    if (part === '') return inBytes || text === '' || start < Math.min(end, lengthOf(text)) ? start : -1
    let from = -1
    for (let count = start; from < 0; count++) from = offsetOf(text, count, inBytes)
    const at = text.indexOf(part, from)
    const index = at < 0 ? -1 : lengthOf(text.slice(0, at))
    return index + (inBytes ? lengthOf(part) : 1) > end ? -1 : index
  })

const SPACES = '\0 \t\n\v\f\r\u00a0\u1680\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a'

const trimming = (left: boolean, right: boolean): Operator =>
  named('input chars?', (values) => {
    if (isNil(values.input)) return null
    const characters = [...asText(values.input)]
    if ('chars' in values && isNil(values.chars)) return null
    const unwanted = new Set(asText(values.chars ?? SPACES))
    const isKept = (character: string): boolean => !unwanted.has(character)
    if (!characters.some(isKept)) return ''
    const end = right ? characters.findLastIndex(isKept) + 1 : undefined
    return characters.slice(left ? characters.findIndex(isKept) : 0, end).join('')
  })

function occurrences(text: string, part: string): number {
  if (part === '') return text.length + 1
  let count = 0
  for (let at = text.indexOf(part); at >= 0; at = text.indexOf(part, at + part.length)) count++
  return count
}

const replacing = (all: boolean): Operator =>
  named('input find replacement', ({ input, find, replacement }, { budget }) => {
    const texts = [input, find, replacement].map((value) => (isNil(value) ? null : asText(value)))
    if (texts.includes(null)) return null
    const [text, part, other] = texts as string[]
    if (!all) return text.replace(part, () => other)
    budget.checkValue('$replaceAll', occurrences(text, part) * other.length)
    return budget.read(text.replaceAll(part === '' ? /(?:)/gu : part, () => other))
  })

function* matchesOf(pattern: Pattern, text: string, { budget }: Scope): Generator<unknown> {
  let [idx, counted] = [0, 0]
  const hold = budget.holder('$regexFindAll')
  for (const { index, texts } of pattern.matches(text, (steps) => budget.spend(steps))) {
    idx += codePointsIn(text.slice(counted, index))
    counted = index
    yield hold({ match: texts[0], idx, captures: texts.slice(1).map((capture) => capture ?? null) })
    // As in MongoDB, no search starts at the end of the text.
    if (index + (texts[0] || String.fromCodePoint(text.codePointAt(index) ?? 0)).length >= text.length) return
  }
}

/** The pattern of the last call is kept, since it is nearly always the same. */
const matching =
  (ofNothing: () => unknown, apply: (pattern: Pattern, text: string, scope: Scope) => unknown): Operator =>
  (operand, scope, name) => {
    let last: { regex: unknown; options: unknown; pattern: Pattern } | undefined
    return named('input regex options?', ({ input, regex, options }) => {
      if (!isNil(options)) asText(options)
      if (!isNil(regex) && (!last || last.regex !== regex || last.options !== options)) {
        last = { regex, options, pattern: new Pattern(name, regex, options ?? undefined) }
        scope.budget.spend(100 + 20 * String(regex).length)
      }
      return typeof input !== 'string' || isNil(regex) || !last ? ofNothing() : apply(last.pattern, input, scope)
    })(operand, scope, name)
  }

export const TEXT: Operators = {
  $concat: variadic(asText, (texts) => texts.join('')),
  $toLower: positional(1, 1, ([text]) => coerced(text).toLowerCase()),
  $toUpper: positional(1, 1, ([text]) => coerced(text).toUpperCase()),
  $strcasecmp: positional(2, 2, (values) => {
    const [left, right] = values.map((value) => coerced(value).toUpperCase())
    return Math.sign(compareValues(left, right))
  }),
  $strLenBytes: positional(1, 1, ([text]) => bytesIn(asText(text))),
  $strLenCP: positional(1, 1, ([text]) => codePointsIn(asText(text))),
  $substr: $substrBytes,
  $substrBytes,
  $substrCP: positional(3, 3, ([given, ...range]) => {
    const text = coerced(given)
    const [start, length] = [asWhole(range[0], 0), asWhole(range[1])]
    return text.slice(offsetOf(text, start, false), length < 0 ? undefined : offsetOf(text, start + length, false))
  }),
  $indexOfBytes: indexOf(true),
  $indexOfCP: indexOf(false),
  $split: nullable(2, 2, (values, { budget }) => {
    const [text, separator] = values.map(asText)
    budget.checkValue('$split', occurrences(text, separator) * SLOT_BYTES)
    return budget.read(separator === '' ? [...text] : text.split(separator))
  }),
  $trim: trimming(true, true),
  $ltrim: trimming(true, false),
  $rtrim: trimming(false, true),
  $replaceOne: replacing(false),
  $replaceAll: replacing(true),
  $regexMatch: matching(
    () => false,
    (pattern, text, { budget }) => pattern.test(text, (steps) => budget.spend(steps)),
  ),
  $regexFind: matching(
    () => null,
    (pattern, text, scope) => matchesOf(pattern, text, scope).next().value ?? null,
  ),
  $regexFindAll: matching(
    () => [],
    (pattern, text, scope) => [...matchesOf(pattern, text, scope)],
  ),
}
