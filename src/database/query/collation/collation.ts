import type { Binary } from '../../../codec/bytes.js'
import { compareValues, copy, depthOf } from '../../merge/compare.js'
import { unicodeVersion } from '../unicode-version.js'

/** How the text in values compares. There is one object for each way, so `===` tells whether two are the same. */
export interface Collation {
  readonly name: string
  /** Two values are equal exactly if their normal forms are the same. Every stand-in is then exact. */
  readonly isLossless: boolean
  /** The form that `compare` and `standInOf` take. Working it out once for each value keeps a sort quick. */
  normalize(value: unknown): unknown
  compare(left: unknown, right: unknown): number
  /** What an index files a value under. Equal values have the same stand-in, and a greater one never has a lesser. */
  standInOf(value: unknown): unknown
  /** Whether all values whose stand-in has this sort key are equal. */
  isExact(key: Binary): boolean
  /** Text that changes when the runtime would give other stand-ins. */
  rules(): string
}

const itself = (value: unknown): unknown => value

/** By code point. */
export const BINARY: Collation = {
  name: 'binary',
  isLossless: true,
  normalize: itself,
  compare: compareValues,
  standInOf: itself,
  isExact: () => true,
  rules: () => '',
}

/** Upper case first, so that "ß" meets "SS". Lower case before that, so that "ẞ" meets both. */
export const foldCase = (text: string): string => text.toLowerCase().toUpperCase().toLowerCase()

const foldLeaf = (leaf: unknown): unknown => (typeof leaf === 'string' ? foldCase(leaf).normalize() : leaf)

/** By code point, without regard to case. */
export const NOCASE: Collation = {
  ...BINARY,
  name: 'nocase',
  normalize: (value) => copy(value, foldLeaf),
  rules: unicodeVersion,
}

/** False if every collation treats the value alike. */
export const mayHoldText = (value: unknown): boolean => typeof value === 'string' || depthOf(value) > 0
