// Splits text into the words that a text index holds. They have no case, and no accents.
//
// Thai and its neighbours have no spaces, and are split by `Intl.Segmenter`. For Chinese, Japanese and Korean its words
// are too long: it keeps 東京タワー whole, which a search for 東京 must find. So a document's text in those scripts is
// held as overlapping pairs of characters, and each word of a search is sought as a phrase of its pairs.
import { foldCase } from '../collation/collation.js'
import { unicodeVersion } from '../unicode-version.js'

const LONGEST_WORD = 64

// These are ranges and not properties such as `\p{L}`, which some of React Native's engines lack.
/** Hangul, kana and Han. */
const PAIRED = '\u1100-\u11ff\u3005-\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff\uac00-\ud7ff\u{20000}-\u{3ffff}'
/** Thai, Lao, Burmese and Khmer, without their punctuation. */
const SEGMENTED = '\u0e01-\u0e3a\u0e40-\u0e4e\u0e81-\u0ecd\u1000-\u103f\u1050-\u109f\u1780-\u17d3'
const EMOJI = '\u2600-\u27bf\u{1f000}-\u{1faff}'
/** Spaces, punctuation and signs. */
const BETWEEN =
  '\\x00-\\x2f\\x3a-\\x40\\x5b-\\x60\\x7b-\xbf\xd7\xf7\u0589\u05be\u060c\u061b\u061f\u066a-\u066d\u06d4\u0964\u0965\u0e3f\u0e4f\u0e5a\u0e5b' +
  '\u0f0b-\u0f12\u104a\u104b\u1360-\u1368\u17d4-\u17db\u2000-\u2bff\u2e00-\u2e7f\u3000-\u303f\u30fb\ue000-\uf8ff\ufe10-\ufe6f\ufeff\ufff0-\uffff'

/** In some runtimes the segmenter's time grows with the square of its text, so it gets a long run in pieces. */
const RUN = new RegExp(
  `([${PAIRED}]{1,4096})|([${SEGMENTED}]{1,1024})|[${EMOJI}]|[^${PAIRED}${SEGMENTED}${EMOJI}${BETWEEN}]{1,4096}`,
  'gu',
)
const PAIRED_CHARACTER = new RegExp(`^[${PAIRED}]$`, 'u')

/** The accents of Latin, Greek and Cyrillic, and the points of Hebrew and Arabic. In other scripts a mark is a vowel. */
const ACCENTS = /[\u0300-\u036f]|[\u0591-\u05bd]|[\u05c1-\u05c2]|[\u064b-\u065f]|[\ufe00-\ufe0f]|[\xad\u0640]/gu

/** The letters that Unicode does not take apart. */
const PLAIN = new Map(Object.entries({ ø: 'o', ł: 'l', đ: 'd', ħ: 'h', æ: 'ae', œ: 'oe', ς: 'σ' }))
const NOT_PLAIN = new RegExp(`[${[...PLAIN.keys()].join('')}]`, 'g')

let segmenter: Intl.Segmenter | undefined

const hasSegmenter = (): boolean => Boolean(globalThis.Intl?.Segmenter)

/** A runtime without a segmenter takes each character for a word. */
function segmentsOf(run: string): string[] {
  if (!hasSegmenter()) return [...run]
  segmenter ??= new Intl.Segmenter('en', { granularity: 'word' })
  return Array.from(segmenter.segment(run), ({ segment }) => segment)
}

const shortened = (word: string): string =>
  word.length > LONGEST_WORD ? [...word].slice(0, LONGEST_WORD).join('') : word

/** Each character with the next, and the last alone. */
const pairsOf = (run: string): string[] => [...run].map((character, at, all) => character + (all[at + 1] ?? ''))

type Splitter = (run: string) => string[]

function split(text: string, splitPaired: Splitter, splitSegmented: Splitter): string[] {
  if (!/[^\t-~]/.test(text)) return (text.toLowerCase().match(/[a-z0-9]{1,4096}/g) ?? []).map(shortened)
  const folded = foldCase(text.normalize('NFKD').replace(ACCENTS, ''))
    .replace(NOT_PLAIN, (letter) => PLAIN.get(letter) as string)
    .normalize()
  return [...folded.matchAll(RUN)].flatMap(([word, paired, segmented]) => {
    if (paired) return splitPaired(paired)
    // Decomposing has split the Thai and Lao vowel "am", which the segmenter's dictionary has whole.
    const whole = segmented?.replaceAll('\u0e4d\u0e32', '\u0e33').replaceAll('\u0ecd\u0eb2', '\u0eb3')
    return whole ? splitSegmented(whole) : [shortened(word)]
  })
}

/** The words as an index holds them. */
export const wordsIn = (text: string): string[] => split(text, pairsOf, (run) => segmentsOf(run).map(shortened))

/** Without a segmenter a run stays whole, since a search for any one of its characters would find nearly every text. */
const wholeWordsOf = (run: string): string[] => (hasSegmenter() ? segmentsOf(run) : [run])

/** The words as a reader sees them. `wordsIn` may make several of one. */
export const wholeWordsIn = (text: string): string[] => split(text, wholeWordsOf, wholeWordsOf)

/** Whether a word is the last character of a run of pairs. In another text, the run may go on. */
export const endsPairs = (word: string): boolean => PAIRED_CHARACTER.test(word)

/** Text that changes when the runtime would give other words. */
export const wordRules = (): string => `${unicodeVersion()} ${hasSegmenter()}`
