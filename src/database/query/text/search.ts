import { PlaitError } from '../../../base/errors.js'
import { DATABASE } from '../../../base/limits.js'
import { checkKnownOptions, checkString, invalidArgument } from '../../../base/options/arguments.js'
import { isPlainObject } from '../../../codec/value-encoder.js'
import type { Document } from '../../merge/compare.js'
import { isTermOf, type Term, type TextIndex } from './text-index.js'
import { endsPairs, wholeWordsIn, wordsIn } from './words.js'

/** Terms that follow each other. */
export type Phrase = readonly Term[]

/** MongoDB's other options of `$text`, with the only value that each can have here. */
const FIXED = { $language: 'none', $caseSensitive: false, $diacriticSensitive: false }

/** Text in quotes or without spaces, perhaps with a minus before it. A quote that is being typed need not be closed. */
const PART = /(-?)(?:"([^"]*)"?(\*?)|([^\s"]+))/g

function textOf(given: unknown): string {
  if (!isPlainObject(given)) throw invalidArgument('$text', "an object such as { $search: 'pump' }", given)
  const options = checkKnownOptions('$text', given, ['$search', ...Object.keys(FIXED)])
  for (const [name, value] of Object.entries(FIXED)) {
    if ((options[name] ?? value) === value) continue
    const reason = 'A search ignores case and accents, and knows no language'
    throw new PlaitError('UNSUPPORTED', `${name} of $text can only be ${value}. ${reason}`)
  }
  const text = checkString('$search', options.$search)
  if (text.length <= DATABASE.searchCharacters) return text
  throw new PlaitError('TOO_LARGE', `A search can have at most ${DATABASE.searchCharacters} characters`)
}

/** The words of a text, each with whether a star follows it. */
function termsIn(text: string, split: (text: string) => string[]): Term[] {
  return text.split('*').flatMap((piece, at, pieces) =>
    split(piece).map((word, index, words) => ({
      word,
      isPrefix: at < pieces.length - 1 && index === words.length - 1,
    })),
  )
}

function phraseOf(text: string): Phrase {
  const terms = termsIn(text, wordsIn)
  const [last, before] = [terms.at(-1), terms.at(-2)]
  if (!last || !endsPairs(last.word)) return terms
  return before?.word.endsWith(last.word) ? terms.slice(0, -1) : terms.with(-1, { ...last, isPrefix: true })
}

/** The operand of `$text`, checked and split into words. */
export class Search {
  readonly index: TextIndex
  /** The different terms of `wanted`. They make the score. */
  readonly terms: Term[]
  /** A match has one or more of these. They include those that are `required`. */
  readonly wanted: Phrase[] = []
  readonly required: Phrase[] = []
  readonly excluded: Phrase[] = []

  constructor(given: unknown, index: TextIndex | undefined) {
    const text = textOf(given)
    if (!index) {
      const hint =
        "Give the collection one, such as { fields: ['title'], text: true }. In a pipeline, search in the first stage"
      throw new PlaitError('INVALID_ARGUMENT', `$text needs a text index. ${hint}`)
    }
    for (const [, minus, quoted, star, bare] of text.matchAll(PART)) {
      const phrase = phraseOf(bare ?? quoted + star)
      if (phrase.length === 0) continue
      if (minus) this.excluded.push(phrase)
      else if (bare === undefined) this.required.push(phrase)
      else
        for (const { word, isPrefix } of termsIn(bare, wholeWordsIn))
          this.wanted.push(phraseOf(isPrefix ? `${word}*` : word))
    }
    this.wanted.push(...this.required)
    const terms = new Map(this.wanted.flat().map((term) => [`${term.isPrefix} ${term.word}`, term]))
    this.index = index
    this.terms = [...terms.values()]
  }

  /** It depends on the order of words, which an index does not hold. */
  get needsPositions(): boolean {
    return [...this.wanted, ...this.excluded].some(({ length }) => length > 1)
  }

  test(doc: Document): boolean {
    const texts = this.index.textsOf(doc)
    const has = (phrase: Phrase): boolean =>
      texts.some(([words]) =>
        words.some(
          (_, start) =>
            start + phrase.length <= words.length && phrase.every((term, at) => isTermOf(term, words[start + at])),
        ),
      )
    return (
      this.wanted.some((phrase) => phrase.length > 0 && has(phrase)) &&
      this.required.every(has) &&
      !this.excluded.some(has)
    )
  }
}
