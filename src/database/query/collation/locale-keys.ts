// The problem: an index is sorted by bytes, but `Intl.Collator` only compares two texts, and gives no sort key.
//
// So a key is made of the outcomes of comparisons. The text is spelt out by binary search: its first letter is the greatest
// one that is not above it, its second the greatest that, after the first, is not above it, and so on. Its accents and
// then its cases are found in the same way. At last it is compared with that spelling.
//
//   "Äb" in German    letters: a, b, end     accents: ¨, end     cases: upper, end     =
//
// Invariants:
// 1. What a text is compared with depends only on the key so far, and a greater outcome adds greater digits. So a greater
//    text never has a lesser key, whatever the locale does. A letter that the alphabets lack only makes more texts tie.
// 2. A key that ends in `=` belongs to texts that are all equal. Texts that share any other key may differ.
import { lowerBound } from '../../../base/containers/maps-and-lists.js'
import { type Alphabet, alphabetsOf, type Compare, LAST, type Letter, type Levels } from './alphabets.js'

const MOST_LETTERS = 64
/** The digits of a key are the printable characters of ASCII. */
const [FIRST_DIGIT, DIGITS] = [0x21, 94]

export const EXACT = '='
const [BELOW, ABOVE] = ['<', '>']

/** Writes one of `outcomes` numbers with as many digits as the greatest needs. */
function digitsOf(outcome: number, outcomes: number): string {
  const last = String.fromCharCode(FIRST_DIGIT + (outcome % DIGITS))
  return outcomes > DIGITS ? digitsOf(Math.floor(outcome / DIGITS), Math.ceil(outcomes / DIGITS)) + last : last
}

/** No more letters; below all of them; and for each letter, within it or between it and the next. */
const outcomesOf = ({ size }: Alphabet): number => 2 * size + 2

/** For each letter, picks the greatest choice that does not take the spelling above the text. */
function pick(text: string, choices: readonly (readonly string[])[], compare: Compare): [key: string, picks: number[]] {
  const picks = choices.map(() => 0)
  const spelling = choices.map(([least]) => least)
  let key = ''
  for (const [at, own] of choices.entries()) {
    if (own.length === 1) continue
    if (compare(text, spelling.join('')) <= 0) return [key + digitsOf(0, own.length + 1), picks]
    const [before, after] = [spelling.slice(0, at).join(''), spelling.slice(at + 1).join('')]
    picks[at] = lowerBound(own.length - 1, (rank) => compare(before + own[rank + 1] + after, text) > 0)
    spelling[at] = own[picks[at]]
    key += digitsOf(picks[at] + 1, own.length + 1)
  }
  return [key, picks]
}

export class LocaleKeys {
  readonly #levels: Levels
  readonly #alphabets: readonly (() => Alphabet)[]

  constructor(levels: Levels, isNumeric: boolean) {
    this.#levels = levels
    this.#alphabets = alphabetsOf(levels, isNumeric)
  }

  /** The Latin letters in their order, with their accents and cases. */
  get sample(): string {
    const latin = this.#alphabets[0]()
    return JSON.stringify(Array.from({ length: latin.size }, (_, rank) => latin.at(rank)))
  }

  keyOf(text: string): string {
    const [byLetters, byAccents, byAll] = this.#levels
    const letters: Letter[] = []
    let [key, start] = ['', '']
    while (byLetters(text, start) > 0) {
      const [digits, letter] = this.#letterAfter(start, text)
      key += digits
      if (!letter || letters.push(letter) > MOST_LETTERS) return key + ABOVE
      start += letter[0][0]
    }
    const accented = letters.map((letter) => letter.map(([least]) => least))
    const [accentKey, accents] = pick(text, accented, byAccents)
    const cased = letters.map((letter, at) => letter[accents[at]])
    const [caseKey, cases] = pick(text, cased, byAll)
    const order = byAll(text, cased.map((choices, at) => choices[cases[at]]).join(''))
    const end = digitsOf(0, outcomesOf(this.#alphabets[0]()))
    return key + end + accentKey + caseKey + (order === 0 ? EXACT : order < 0 ? BELOW : ABOVE)
  }

  #letterAfter(start: string, text: string): [digits: string, letter: Letter | undefined] {
    const [compare] = this.#levels
    let digits = ''
    for (const alphabetOf of this.#alphabets) {
      const alphabet = alphabetOf()
      const passed = lowerBound(alphabet.size, (rank) => compare(start + alphabet.at(rank)[0][0], text) > 0)
      const letter = passed > 0 ? alphabet.at(passed - 1) : undefined
      const isWithin = letter !== undefined && compare(text, start + letter[0][0] + LAST) < 0
      digits += digitsOf(2 * passed + Number(!isWithin), outcomesOf(alphabet))
      if (isWithin) return [digits, letter]
    }
    return [digits, undefined]
  }
}
