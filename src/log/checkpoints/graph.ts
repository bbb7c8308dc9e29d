// Walks through a log for checkpoints, also while they are part of a commit that is not stored yet.
//
// The problem of `ancestorsOf`: the ancestors of some entries are nearly the whole log, so to visit them would cost by its length.
// It visits the others instead. It goes down from the heads, and marks what lies beneath the given entries.
// 1. Parents have lower positions than their children, so an entry's mark is settled when its turn comes.
// 2. Every entry that is not unreachable lies beneath a head. So once the frontier has only marked entries, all such entries
//    below it are marked too.
// 3. The past of an earlier checkpoint is known, and is not walked again.
import { MaxHeap } from '../../base/containers/max-heap.js'
import { extendDown, type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import { Cursor } from '../cursor.js'
import { orderKey } from '../format/entry.js'
import type { LogStore } from '../log-store.js'
import type { LogRecord } from '../record.js'

type Source = Pick<LogStore, 'state' | 'locate' | 'read' | 'readBack'>

export class Graph {
  readonly #source: Source
  readonly #added: readonly LogRecord[]
  readonly #cursor: Cursor
  #addedPositions: Map<Hash, number> | undefined

  constructor(source: Source, added: readonly LogRecord[] = []) {
    this.#source = source
    this.#added = added
    this.#cursor = new Cursor(source)
  }

  async recordAt(position: number): Promise<LogRecord> {
    const isAdded = position >= this.#source.state.end
    const record = isAdded ? this.#added.find(({ end }) => end > position) : await this.#cursor.find(position)
    if (!record) throw new PlaitError('DAMAGED', `The entry at position ${position} is missing`)
    return record
  }

  async hashAt(position: number): Promise<Hash> {
    return (await this.recordAt(position)).entryAt(position).hash
  }

  /** -1 stands for an entry that the log lacks. */
  async positionsOf(hashes: readonly Hash[]): Promise<number[]> {
    this.#addedPositions ??= new Map(
      this.#added.flatMap(({ entries, start }) => entries.map(({ hash }, at) => [hash, start + at] as const)),
    )
    const metas = await this.#source.locate(hashes)
    return hashes.map((hash, at) => metas[at]?.position ?? this.#addedPositions?.get(hash) ?? -1)
  }

  /** An entry and its ancestors, from the last in log order to the first. Nothing is read for the first. */
  async *newestFirst(start: number): AsyncGenerator<number> {
    const frontier = new MaxHeap<{ key: string; position: number }>()
    const queued = new Set<number>()
    for (let position: number | undefined = start; position !== undefined; position = frontier.pop()?.position) {
      queued.delete(position)
      yield position
      const parents = (await this.recordAt(position)).parentsAt(position).filter((parent) => !queued.has(parent))
      for (const parent of parents) {
        queued.add(parent)
        frontier.push({ key: orderKey((await this.recordAt(parent)).entryAt(parent)), position: parent })
      }
    }
  }

  /** These entries and their ancestors. `pastOf` gives the same for the entries of which it is known. */
  async ancestorsOf(
    starts: readonly number[],
    pastOf: (position: number) => readonly Range[] | undefined,
  ): Promise<Range[]> {
    const { heads, voidRanges, damageState, end } = this.#source.state
    const frontier = new MaxHeap<{ key: number }>()
    const marks = new Map<number, boolean>()
    /** The part of the frontier that keeps invariant 2 from applying. */
    const open = new Set<number>()
    const reach = (position: number, isMarked: boolean): void => {
      if (!marks.has(position)) frontier.push({ key: position })
      marks.set(position, isMarked || marks.get(position) === true)
      if (marks.get(position) && position < end && !rangeAt(voidRanges.unreachable, position)) open.delete(position)
      else open.add(position)
    }
    for (const { position } of heads.values()) reach(position, false)
    for (const position of starts) reach(position, true)
    const visited: Range[] = []
    let known: Range[] = []
    while (open.size > 0) {
      const { key: position } = frontier.pop() as { key: number }
      const isMarked = marks.get(position) === true
      marks.delete(position)
      open.delete(position)
      const past = isMarked ? pastOf(position) : undefined
      if (past) known = union(known, past)
      if (rangeAt(known, position)) continue
      if (isMarked) extendDown(visited, position)
      for (const parent of (await this.recordAt(position)).parentsAt(position)) reach(parent, isMarked)
    }
    const top = frontier.pop()?.key ?? -1
    const below = without([{ from: 0, to: top + 1 }], union(voidRanges.unreachable, damageState.quarantined))
    return union(below, known, visited)
  }
}
