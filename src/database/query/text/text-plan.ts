// Answers a search from the postings of its terms, which it goes through side by side.
import { done, type MaybeAsync } from '../../../base/async/maybe-async.js'
import { MaxHeap } from '../../../base/containers/max-heap.js'
import { PLACE_BYTES } from '../../merge/version.js'
import { startingWith } from '../../tree/tree.js'
import type { Index } from '../indexes/index-definition.js'
import type { IndexRows } from '../indexes/index-rows.js'
import type { Known, Plan } from '../plan.js'
import type { Documents, Query } from '../selection.js'
import { Postings } from './postings.js'
import { Ranking, weightOf } from './ranking.js'
import type { Search } from './search.js'
import { followerBitsOf, placePrefix, statisticsOf, type Term } from './text-index.js'

interface Hit {
  readonly tag: number
  /** Its score, under the name that a heap asks for. */
  readonly key: number
}

/** The documents that may match a search. */
export interface Hits {
  readonly index: Index
  readonly rows: IndexRows
  readonly ranking: Ranking
  readonly list: readonly Hit[]
}

/** The bits that a match has in its `followers` of a term. Gives nothing if a match need not have the term. */
function requiredFollowers({ required }: Search, term: Term): number | undefined {
  let bits: number | undefined
  for (const phrase of required) {
    for (const [at, { word, isPrefix }] of phrase.entries()) {
      if (word !== term.word || isPrefix !== term.isPrefix) continue
      const next = phrase.at(at + 1)
      bits = (bits ?? 0) | (next && !next.isPrefix ? followerBitsOf(next.word) : 0)
    }
  }
  return bits
}

/** `lists` has the postings of each of the search's terms. */
function hitsIn(lists: readonly Postings[], excluded: readonly Postings[], ranking: Ranking): Hit[] {
  const required = ranking.search.terms.map((term) => requiredFollowers(ranking.search, term))
  const hits: Hit[] = []
  for (;;) {
    let tag = Infinity
    for (const list of lists) tag = Math.min(tag, list.nextTag)
    if (tag === Infinity) return hits
    let score = 0
    let mayMatch = true
    for (let term = 0; term < lists.length; term++) {
      const list = lists[term]
      const bits = required[term]
      if (!list.seek(tag)) {
        mayMatch &&= bits === undefined
        continue
      }
      const at = list.at++
      mayMatch &&= bits === undefined || (list.followers[at] & bits) === bits
      if (mayMatch) score += ranking.scoreOf(term, list.frequencies[at], list.lengthCodes[at])
    }
    for (const list of excluded) mayMatch &&= !list.seek(tag)
    if (mayMatch) hits.push({ tag, key: score })
  }
}

/** `given` is the ranking of an earlier page of the search. Gives nothing while the index is being built. */
export function* findHits(
  documents: Documents,
  indexes: readonly Index[],
  search: Search,
  given: Ranking | undefined,
): MaybeAsync<Hits | undefined> {
  // The way that documents are read may have changed since the search was made.
  const index = indexes.find(({ info }) => info === search.index.info)
  const rows = index && documents.rowsOf(index)
  if (!rows) return undefined
  const [total, meanLength] = statisticsOf(rows)
  const [lists, excluded]: Postings[][] = [[], []]
  for (const term of search.terms) lists.push(yield* Postings.of(rows, term))
  for (const [term, next] of search.excluded) if (!next) excluded.push(yield* Postings.of(rows, term))
  const weights = lists.map(({ tags }) => weightOf(tags.length, Math.max(total, tags.length)))
  const ranking = given ?? new Ranking(search, meanLength, weights)
  return { index, rows, ranking, list: hitsIn(lists, excluded, ranking) }
}

/** Sorts only as many as are asked for. */
function* bestFirst(hits: readonly Hit[]): Generator<Hit> {
  const heap = new MaxHeap<Hit>()
  for (const hit of hits) heap.push(hit)
  for (let next = heap.pop(); next; ) {
    const equal = [next]
    for (next = heap.pop(); next?.key === equal[0].key; next = heap.pop()) equal.push(next)
    yield* equal.sort((left, right) => left.tag - right.tag)
  }
}

export function textPlan(documents: Documents, { index, rows, ranking, list }: Hits, known: Known, query: Query): Plan {
  const { search } = ranking
  const isSorted = query.order.ranking === ranking
  const [last, lastTag] = (isSorted ? (query.after?.keys ?? []) : []) as number[]
  const hits = last === undefined ? list : list.filter(({ key, tag }) => (-key - last || tag - lastTag) > 0)
  return {
    name: index.info.name,
    isSorted,
    canResume: false,
    isBounded: true,
    isCovering: known.clauses.length + known.others === 0 && !search.needsPositions && !index.source.read,
    size: () => done(hits.length),
    *offer(selection): MaybeAsync<void> {
      if (selection.isCounting) return void selection.passOver(hits.length)
      for (const { tag } of isSorted ? bestFirst(hits) : hits) {
        if (isSorted && selection.unneeded > 0 && selection.passOver(1)) continue
        for (const scan = rows.tree.scan(startingWith(placePrefix(tag))); scan.next() || (yield* scan.load()); ) {
          const place = scan.key.slice(-PLACE_BYTES)
          const version = selection.mayAdd(place) ? yield* documents.at(place) : undefined
          if (version && !(isSorted ? selection.next(version) : selection.add(version))) return
        }
      }
    },
  }
}
