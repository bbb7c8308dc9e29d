import { backend } from '#crypto'
import { type Binary, binaryToHex } from '../../../codec/bytes.js'
import { encodeText } from '../../../codec/utf8.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import { compareValues, rankOf } from '../../merge/compare.js'
import { rankKeyOf } from '../../merge/sort-key.js'
import { unicodeVersion } from '../unicode-version.js'
import type { Compare } from './alphabets.js'
import type { Collation } from './collation.js'
import { EXACT, LocaleKeys } from './locale-keys.js'

const [TEXT, OBJECT, ARRAY] = ['', {}, []].map(rankKeyOf)

/** The order of a language, as the runtime's `Intl.Collator` has it. The names of fields still compare by code point. */
export class LocaleCollation implements Collation {
  readonly name: string
  readonly isLossless = false
  readonly #compareText: Compare
  readonly #keys: LocaleKeys
  #rules: string | undefined

  constructor(name: string, locale: string, options: Intl.CollatorOptions) {
    const compareBy = (sensitivity: Intl.CollatorOptions['sensitivity']): Compare =>
      new Intl.Collator(locale, { ...options, sensitivity }).compare
    const collator = new Intl.Collator(locale, options)
    const { sensitivity, numeric = false } = collator.resolvedOptions()
    const hasAccents = sensitivity === 'accent' || sensitivity === 'variant'
    this.name = name
    this.#compareText = collator.compare
    this.#keys = new LocaleKeys(
      [compareBy('base'), compareBy(hasAccents ? 'accent' : 'base'), collator.compare],
      numeric,
    )
  }

  normalize(value: unknown): unknown {
    return value
  }

  compare(left: unknown, right: unknown): number {
    if (typeof left === 'string' && typeof right === 'string') return this.#compareText(left, right)
    if (Array.isArray(left) && Array.isArray(right))
      return compareInTurn(left, right, (one, other) => this.compare(one, other))
    if (!isPlainObject(left) || !isPlainObject(right)) return compareValues(left, right)
    return compareInTurn(
      Object.entries(left),
      Object.entries(right),
      ([name, one], [otherName, other]) =>
        rankOf(one) - rankOf(other) || compareValues(name, otherName) || this.compare(one, other),
    )
  }

  /** The key of a text may be inexact, and nothing can follow such a key. So all arrays tie, and all objects. */
  standInOf(value: unknown): unknown {
    if (typeof value === 'string') return this.#keys.keyOf(value)
    if (Array.isArray(value)) return []
    return isPlainObject(value) ? {} : value
  }

  isExact(key: Binary): boolean {
    return key.startsWith(TEXT)
      ? key.endsWith(`${EXACT}\0` as Binary)
      : !key.startsWith(OBJECT) && !key.startsWith(ARRAY)
  }

  /** A browser does not tell the version of its locale data, so its own version stands for that. */
  rules(): string {
    const browser = globalThis.process?.versions?.icu ? '' : globalThis.navigator?.userAgent
    this.#rules ??= binaryToHex(
      backend.sha256(encodeText([unicodeVersion(), browser, this.#keys.sample].join())).slice(0, 12),
    )
    return this.#rules
  }
}

function compareInTurn<Item>(left: Item[], right: Item[], compare: (one: Item, other: Item) => number): number {
  for (let at = 0; at < left.length && at < right.length; at++) {
    const order = compare(left[at], right[at])
    if (order !== 0) return order
  }
  return left.length - right.length
}
