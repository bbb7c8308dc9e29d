// The problem: a checkpoint must name up to millions of entries, to peers that store them in other orders. A hash for each would
// be as large as their stubs. But log order is the same everywhere, and what is pruned lies mostly together in it. So a
// `Segment` gives one hash, and counts on from there.
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { clipped, cut, extendDown, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import type { Graph } from './graph.js'
import type { Names, Segment } from './terms.js'

export async function namesOf(graph: Graph, positions: readonly Range[]): Promise<Names> {
  const { skippedNames } = CHECKPOINTS
  const left = union(positions)
  const segments: Segment[] = []
  for (let top = left.at(-1); top; top = left.at(-1)) {
    const [first, runs] = [top.to - 1, [0]]
    let skipped = 0
    for await (const position of graph.newestFirst(first)) {
      if (!rangeAt(left, position)) skipped++
      else {
        if (skipped > 0) runs.push(skipped, 0)
        runs[runs.length - 1]++
        skipped = 0
        cut(left, position, position + 1)
      }
      if (skipped > skippedNames || clipped(left, position - skippedNames, position + skippedNames).length === 0) break
    }
    segments.push({ start: await graph.hashAt(first), runs })
  }
  return segments
}

/**
 * Reads the lists of one checkpoint. A segment ends early at an entry that another has named, so the work is bounded by the
 * size of the log, whatever the lists say.
 */
export class NameReader {
  readonly #graph: Graph
  readonly #past: readonly Range[]
  readonly #named = new Set<number>()

  constructor(graph: Graph, past: readonly Range[]) {
    this.#graph = graph
    this.#past = past
  }

  /** Segments that start outside the checkpoint's past name nothing. */
  async read(names: Names): Promise<Range[]> {
    const starts = await this.#graph.positionsOf(names.map(({ start }) => start))
    const found: Range[] = []
    for (const [at, { runs }] of names.entries())
      if (rangeAt(this.#past, starts[at])) await this.#walk(starts[at], runs, found)
    return union(found)
  }

  async #walk(start: number, runs: readonly number[], found: Range[]): Promise<void> {
    let [run, left] = [0, runs[0]]
    for await (const position of this.#graph.newestFirst(start)) {
      if (run % 2 === 0) {
        if (this.#named.has(position)) return
        this.#named.add(position)
        extendDown(found, position)
      }
      if (--left === 0) left = runs[++run]
      if (run === runs.length) return
    }
  }
}
