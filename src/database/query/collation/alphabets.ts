// The letters of a locale in their order, as its collators show them. `locale-keys.ts` spells text with them.

export type Compare = (left: string, right: string) => number

/** Comparisons by letters alone, by accents too, and by all that counts. Each only breaks ties of the one before. */
export type Levels = readonly [letters: Compare, accents: Compare, all: Compare]

/** The spellings of one letter in order: a list for each accent, of its cases. */
export type Letter = readonly (readonly string[])[]

export interface Alphabet {
  readonly size: number
  at(rank: number): Letter
}

/** Sorts after every letter, so `a + LAST` is greater than all text that starts with the letter `a`. */
export const LAST = '\uffff'

/** Has no weight of its own, and keeps two letters from being read as one. */
const JOINER = '\u034f'

const LARGEST_NUMBER = 2 ** 31 - 1

type Ranges = readonly (readonly [first: number, last: number])[]

const LATIN: Ranges = [
  [0x9, 0x24f],
  [0x1e00, 0x1eff],
]

/** Greek to Arabic, most other scripts and emoji, and Han. Sorting one takes time, so each waits until it is needed. */
const FURTHER: readonly Ranges[] = [
  [[0x370, 0x6ff]],
  [
    [0x250, 0x36f],
    // The gaps are signs that count as Han letters, and would be taken for them.
    [0x700, 0x2e7f],
    [0x3001, 0x3020],
    [0x3041, 0x318f],
    [0xff00, 0xffef],
    [0x1f300, 0x1faff],
  ],
  [[0x4e00, 0x9fff]],
]

const charactersIn = (ranges: Ranges): string[] =>
  ranges.flatMap(([first, last]) =>
    Array.from({ length: last - first + 1 }, (_, at) => String.fromCodePoint(first + at)),
  )

/** Splits sorted texts into the runs that are equal. */
function runsOf(texts: readonly string[], compare: Compare): string[][] {
  const runs: string[][] = []
  for (const text of texts) {
    const last = runs.at(-1)
    if (last && compare(last[0], text) === 0) last.push(text)
    else runs.push([text])
  }
  return runs
}

function alphabetOf(characters: string[], [letters, accents, all]: Levels, joiner: string): Alphabet {
  const found: Letter[] = []
  let end = ''
  for (const spellings of runsOf(characters.sort(all), letters)) {
    // This leaves out what has no weight, and what counts as several letters, as "æ" does in English.
    if (letters(spellings[0], end) <= 0) continue
    end = spellings[0] + LAST
    found.push(runsOf(spellings, accents).map((cases) => runsOf(cases, all).map(([text]) => text + joiner)))
  }
  return { size: found.length, at: (rank) => found[rank] }
}

/** The pairs that sort as a letter of their own, as "ch" does in Czech. */
function contractionsOf(letters: Compare): string[] {
  const plain = charactersIn([[0x61, 0x7a]])
  return plain.flatMap((first) =>
    plain
      .filter((second) => letters(first + second, first + JOINER + second) !== 0)
      .flatMap((second) => [first + second, first.toUpperCase() + second, (first + second).toUpperCase()]),
  )
}

function lazily<T>(make: () => T): () => T {
  let made: T | undefined
  return () => {
    made ??= make()
    return made
  }
}

/** The alphabets to try in turn. */
export function alphabetsOf(levels: Levels, isNumeric: boolean): (() => Alphabet)[] {
  const latin = (): Alphabet => {
    const contractions = contractionsOf(levels[0])
    // Text with the joiner takes longer to compare.
    const joiner = isNumeric || contractions.length > 0 ? JOINER : ''
    return alphabetOf([...charactersIn(LATIN), ...contractions], levels, joiner)
  }
  const numbers = (): Alphabet => ({ size: LARGEST_NUMBER, at: (rank) => [[rank + JOINER]] })
  const further = FURTHER.map((ranges) => () => alphabetOf(charactersIn(ranges), levels, JOINER))
  return [latin, ...(isNumeric ? [numbers] : []), ...further].map(lazily)
}
