// The rows of a text index. A document has a posting for each of its words, and one row that leads back to it:
//
//   word, 0, tag, frequency, followers, length code          0, tag, place
//
// A place would be most of each posting, so a posting has a short hash of it, the tag. It also has all that the document's
// score needs, so a search reads only the documents that it returns. `followers` is a Bloom filter of the words that
// come right after this one, which rules out most documents that have a phrase's words but not the phrase.
import { backend } from '#crypto'
import { DATABASE } from '../../../base/limits.js'
import { type Binary, fromBinary, toBinary } from '../../../codec/bytes.js'
import { encodeText } from '../../../codec/utf8.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import type { Document } from '../../merge/compare.js'
import { ALL_FIELDS, Index } from '../indexes/index-definition.js'
import type { IndexRows } from '../indexes/index-rows.js'
import { valuesAt } from '../paths.js'
import { wordsIn } from './words.js'

/** 52 of its bits are used, so that it fits a number. */
export const TAG_BYTES = 7
/** What follows the word and its end in a posting. */
export const TAIL_BYTES = TAG_BYTES + 5
const MOST_FREQUENCY = 0xffff
/** A length is kept as its logarithm, so that a small edit of a text changes few of its postings. */
const CODES_PER_DOUBLING = 8
const END = '\0' as Binary

/** The words of a document. */
export interface Words {
  /** How often each comes, with the weights of their fields. */
  readonly frequencies: ReadonlyMap<string, number>
  readonly followers: ReadonlyMap<string, number>
  readonly lengthCode: number
}

/** A word, or all words that start with it. */
export interface Term {
  readonly word: string
  readonly isPrefix: boolean
}

export const isTermOf = ({ word, isPrefix }: Term, other: string): boolean =>
  isPrefix ? other.startsWith(word) : other === word

export const lengthOfCode = (code: number): number => 2 ** (code / CODES_PER_DOUBLING)

const keyOfWord = (word: string): Binary => (/^[ -~]*$/.test(word) ? (word as Binary) : toBinary(encodeText(word)))

export function numberIn(bytes: Uint8Array, start: number, length: number): number {
  let number = 0
  for (let at = start; at < start + length; at++) number = number * 256 + bytes[at]
  return number
}

const keyOfNumber = (number: number, bytes: number): Binary =>
  ((bytes > 1 ? keyOfNumber(Math.floor(number / 256), bytes - 1) : '') + String.fromCharCode(number % 256)) as Binary

/** The bits that a word sets in the 16 of `followers`. */
export function followerBitsOf(word: string): number {
  let hash = 0
  for (let at = 0; at < word.length; at++) hash = Math.imul(hash ^ (hash >>> 15) ^ word.charCodeAt(at), 0x9e3779b1)
  return (1 << (hash >>> 28)) | (1 << ((hash >>> 24) & 15)) | (1 << ((hash >>> 20) & 15))
}

export function tagOf(place: Binary): number {
  const hash = fromBinary(backend.sha256(fromBinary(place)))
  hash[0] %= 16
  return numberIn(hash, 0, TAG_BYTES)
}

/** The start of the keys of a term's postings. */
export const postingsPrefix = ({ word, isPrefix }: Term): Binary =>
  isPrefix ? keyOfWord(word) : keyOfWord(word).concat(END)

/** The start of the row that has the place of a tag. */
export const placePrefix = (tag: number): Binary => END.concat(keyOfNumber(tag, TAG_BYTES))

/** How many documents have a word, and their mean length. */
export function statisticsOf({ totals: [documents, length] }: IndexRows): [documents: number, meanLength: number] {
  return [documents, documents > 0 ? length / documents : 1]
}

function textsIn(value: unknown): unknown[] {
  if (Array.isArray(value)) return value.flatMap(textsIn)
  return isPlainObject(value) ? Object.values(value).flatMap(textsIn) : [value]
}

export class TextIndex extends Index {
  readonly totals = 2
  readonly documentsPerStep = DATABASE.textsPerStep

  /** The words of each text that the index covers, with its field's weight. */
  textsOf(doc: Document): [words: string[], weight: number][] {
    const { fields, weights = {} } = this.info
    return fields.flatMap((field) => {
      const values = field === ALL_FIELDS ? textsIn(doc) : valuesAt(doc, field.split('.'))
      const weight = Object.hasOwn(weights, field) ? weights[field] : 1
      return values.flatMap((value): [string[], number][] =>
        typeof value === 'string' ? [[wordsIn(value), weight]] : [],
      )
    })
  }

  wordsOf(doc: Document): Words {
    const [frequencies, followers] = [new Map<string, number>(), new Map<string, number>()]
    let length = 0
    for (const [words, weight] of this.textsOf(doc)) {
      for (const word of words) frequencies.set(word, Math.min(MOST_FREQUENCY, (frequencies.get(word) ?? 0) + weight))
      for (let at = 1; at < words.length; at++)
        followers.set(words[at - 1], (followers.get(words[at - 1]) ?? 0) | followerBitsOf(words[at]))
      length += words.length
    }
    return {
      frequencies,
      followers,
      lengthCode: Math.min(0xff, Math.round(Math.log2(length || 1) * CODES_PER_DOUBLING)),
    }
  }

  count(doc: Document, place: Binary, totals: number[], step: 1 | -1): Binary[] {
    const { frequencies, followers, lengthCode } = this.wordsOf(doc)
    if (frequencies.size === 0) return []
    totals[0] += step
    totals[1] += step * Math.round(lengthOfCode(lengthCode))
    const prefix = placePrefix(tagOf(place))
    const keys = [prefix.concat(place)]
    for (const [word, frequency] of frequencies) {
      const bits = followers.get(word) ?? 0
      const rest = String.fromCharCode(frequency >> 8, frequency & 0xff, bits >> 8, bits & 0xff, lengthCode)
      keys.push((keyOfWord(word) + prefix + rest) as Binary)
    }
    return keys
  }
}
