// Splits text into the words that a text index holds. They have no case, and no accents.
import { foldCase } from '../collation/collation.js'
import { unicodeVersion } from '../unicode-version.js'

const LONGEST_WORD = 64

/** The scripts that put no spaces between words, with the marks that Japanese shares among its own. */
const UNSPACED = '\\p{sc=Han}\\p{sc=Hiragana}\\p{sc=Katakana}\\p{sc=Thai}\\p{sc=Lao}\\p{sc=Khmer}\\p{sc=Myanmar}\u30fc'
const IN_WORD = '[\\p{L}\\p{N}\\p{M}]'

/** A run without spaces is taken in pieces, since in some runtimes the segmenter's time grows with the square of its text. */
const WORD = new RegExp(
  `((?:(?=${IN_WORD})[${UNSPACED}]){1,256})|(?:(?![${UNSPACED}])${IN_WORD}){1,4096}|\\p{Extended_Pictographic}`,
  'gu',
)

/** The accents of Latin, Greek and Cyrillic, and the points of Hebrew and Arabic. In other scripts a mark is a vowel. */
const ACCENTS = /[\u0300-\u036f]|[\u0591-\u05bd]|[\u05c1-\u05c2]|[\u064b-\u065f]|\p{Variation_Selector}|[\xad\u0640]/gu

/** The letters that Unicode does not take apart. */
const PLAIN = new Map(Object.entries({ ø: 'o', ł: 'l', đ: 'd', ħ: 'h', æ: 'ae', œ: 'oe', ς: 'σ' }))
const NOT_PLAIN = new RegExp(`[${[...PLAIN.keys()].join('')}]`, 'g')

let segmenter: Intl.Segmenter | undefined

/** A runtime without a segmenter takes each character for a word. A phrase then finds a word of several. */
function segmentsOf(run: string): string[] {
  if (!Intl.Segmenter) return [...run]
  segmenter ??= new Intl.Segmenter('en', { granularity: 'word' })
  return Array.from(segmenter.segment(run), ({ segment }) => segment)
}

const shortened = (word: string): string =>
  word.length > LONGEST_WORD ? [...word].slice(0, LONGEST_WORD).join('') : word

export function wordsIn(text: string): string[] {
  if (!/[^\t-~]/.test(text)) return (text.toLowerCase().match(/[a-z0-9]{1,4096}/g) ?? []).map(shortened)
  const folded = foldCase(text.normalize('NFKD').replace(ACCENTS, ''))
    .replace(NOT_PLAIN, (letter) => PLAIN.get(letter) as string)
    .normalize()
  const words: string[] = []
  for (const [word, run] of folded.matchAll(WORD)) {
    // Decomposing has split the Thai and Lao vowel "am", which the segmenter's dictionary has whole.
    const whole = run?.replaceAll('\u0e4d\u0e32', '\u0e33').replaceAll('\u0ecd\u0eb2', '\u0eb3')
    for (const part of whole ? segmentsOf(whole) : [word]) words.push(shortened(part))
  }
  return words
}

/** Text that changes when the runtime would give other words. */
export const wordRules = (): string => `${unicodeVersion()} ${Boolean(Intl.Segmenter)}`
