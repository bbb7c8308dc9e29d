// Scores documents by BM25: a word counts more the rarer it is, and the more of the document it makes up.
//
// The weights come from the index as it was when the search began, and then stay. So a score that is worked out from the
// postings is exactly the one that is worked out from the document, and later pages of a search have the same order.
import type { Version } from '../../merge/version.js'
import type { Search } from './search.js'
import { isTermOf, lengthOfCode, tagOf } from './text-index.js'

/** BM25's k1 and b, at their usual values. */
const [SATURATION, LENGTH_SHARE] = [1.2, 0.75]
const LENGTH_CODES = 256

/** The weight of a term that `having` of the documents have. */
export const weightOf = (having: number, documents: number): number =>
  Math.log(1 + (documents - having + 0.5) / (having + 0.5))

export class Ranking {
  readonly search: Search
  readonly meanLength: number
  /** For each of the search's terms. */
  readonly weights: readonly number[]
  /** By length code, the frequency at which a term has half of its greatest score. */
  readonly #halfway = new Float64Array(LENGTH_CODES)

  constructor(search: Search, meanLength: number, weights: readonly number[]) {
    this.search = search
    this.meanLength = meanLength
    this.weights = weights
  }

  /** What one term adds to a document's score. */
  scoreOf(term: number, frequency: number, lengthCode: number): number {
    this.#halfway[lengthCode] ||=
      SATURATION * (1 - LENGTH_SHARE + (LENGTH_SHARE * lengthOfCode(lengthCode)) / this.meanLength)
    return (this.weights[term] * frequency) / (frequency + this.#halfway[lengthCode])
  }

  /** What a document is ordered by. The tag breaks ties, since the postings have that and not the place. */
  keysOf(version: Version): [negatedScore: number, tag: number] {
    const { frequencies, lengthCode } = this.search.index.wordsOf(version.peek())
    let score = 0
    for (const [at, term] of this.search.terms.entries()) {
      let frequency = term.isPrefix ? 0 : (frequencies.get(term.word) ?? 0)
      if (term.isPrefix) for (const [word, count] of frequencies) if (isTermOf(term, word)) frequency += count
      score += this.scoreOf(at, frequency, lengthCode)
    }
    return [-score, tagOf(version.place)]
  }
}
