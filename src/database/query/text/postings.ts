import type { MaybeAsync } from '../../../base/async/maybe-async.js'
import { startingWith } from '../../tree/tree.js'
import type { IndexRows } from '../indexes/index-rows.js'
import { numberIn, postingsPrefix, TAG_BYTES, TAIL_BYTES, type Term } from './text-index.js'

/** The documents that have a term, in the order of their tags. There may be very many, so each is only four numbers. */
export class Postings {
  readonly tags: number[] = []
  readonly frequencies: number[] = []
  readonly followers: number[] = []
  readonly lengthCodes: number[] = []
  /** The first whose tag has not been passed. */
  at = 0

  static *of({ tree }: IndexRows, term: Term): MaybeAsync<Postings> {
    const postings = new Postings()
    for (const scan = tree.scan(startingWith(postingsPrefix(term))); scan.next() || (yield* scan.load()); ) {
      const { bytes, keyEnd } = scan.current.row
      const tag = numberIn(bytes, keyEnd - TAIL_BYTES, TAG_BYTES)
      postings.#push(tag, numberIn(bytes, keyEnd - 5, 2), numberIn(bytes, keyEnd - 3, 2), bytes[keyEnd - 1])
    }
    return term.isPrefix ? postings.#merged() : postings
  }

  get nextTag(): number {
    return this.at < this.tags.length ? this.tags[this.at] : Infinity
  }

  /** Moves on to a tag, and tells whether it is here. */
  seek(tag: number): boolean {
    const { tags } = this
    while (this.at < tags.length && tags[this.at] < tag) this.at++
    return this.at < tags.length && tags[this.at] === tag
  }

  #push(tag: number, frequency: number, followers: number, lengthCode: number): void {
    this.tags.push(tag)
    this.frequencies.push(frequency)
    this.followers.push(followers)
    this.lengthCodes.push(lengthCode)
  }

  /** The postings of a prefix come word by word, and a document may have several of the words. */
  #merged(): Postings {
    const { tags, frequencies, followers, lengthCodes } = this
    const merged = new Postings()
    for (const at of tags.map((_, index) => index).sort((left, right) => tags[left] - tags[right])) {
      const last = merged.tags.length - 1
      if (last >= 0 && merged.tags[last] === tags[at]) {
        merged.frequencies[last] += frequencies[at]
        merged.followers[last] |= followers[at]
      } else merged.#push(tags[at], frequencies[at], followers[at], lengthCodes[at])
    }
    return merged
  }
}
