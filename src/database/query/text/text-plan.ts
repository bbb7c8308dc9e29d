// Answers a search from the postings of its terms, one term at a time.
import { done, type MaybeAsync } from '../../../base/async/maybe-async.js'
import { MaxHeap } from '../../../base/containers/max-heap.js'
import { PLACE_BYTES } from '../../merge/version.js'
import { startingWith } from '../../tree/tree.js'
import type { Index } from '../index-definition.js'
import type { IndexRows } from '../index-rows.js'
import type { Known, Plan } from '../plan.js'
import type { Documents, Query } from '../selection.js'
import { Ranking, weightOf } from './ranking.js'
import type { Search } from './search.js'
import { frequencyIn, lengthCodeIn, placePrefix, postingsPrefix, statisticsOf, type Term, tagIn } from './text-index.js'

/** A document that has some term. */
interface Hit {
  readonly tag: number
  readonly lengthCode: number
  /** Its score so far, under the name that a heap asks for. */
  key: number
  /** Of the term that is being read. */
  frequency: number
  /** How many of the terms that a match must have it has. */
  required: number
}

/** The documents that may match a search. */
export interface Hits {
  readonly index: Index
  readonly rows: IndexRows
  readonly ranking: Ranking
  readonly list: readonly Hit[]
}

/** Notes a term's frequency in each document that has it, and gives those. */
function* readPostings({ tree }: IndexRows, term: Term, hits: Map<number, Hit>): MaybeAsync<Hit[]> {
  const having: Hit[] = []
  for (const scan = tree.scan(startingWith(postingsPrefix(term))); scan.next() || (yield* scan.load()); ) {
    const posting = scan.key
    const tag = tagIn(posting)
    let hit = hits.get(tag)
    if (!hit) {
      hit = { tag, lengthCode: lengthCodeIn(posting), key: 0, frequency: 0, required: 0 }
      hits.set(tag, hit)
    }
    if (hit.frequency === 0) having.push(hit)
    hit.frequency += frequencyIn(posting)
  }
  return having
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
  const weights: number[] = []
  const ranking = given ?? new Ranking(search, meanLength, weights)
  const hits = new Map<number, Hit>()
  const required = search.required.flat()
  let mustHave = 0
  for (const [at, term] of search.terms.entries()) {
    const having = yield* readPostings(rows, term, hits)
    const isRequired = required.some(({ word, isPrefix }) => word === term.word && isPrefix === term.isPrefix)
    if (isRequired) mustHave++
    weights.push(weightOf(having.length, Math.max(total, having.length)))
    for (const hit of having) {
      hit.key += ranking.scoreOf(at, hit.frequency, hit.lengthCode)
      hit.frequency = 0
      if (isRequired) hit.required++
    }
  }
  for (const [term, next] of hits.size > 0 ? search.excluded : [])
    if (!next) for (const { tag } of yield* readPostings(rows, term, hits)) hits.delete(tag)
  return { index, rows, ranking, list: [...hits.values()].filter((hit) => hit.required === mustHave) }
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
