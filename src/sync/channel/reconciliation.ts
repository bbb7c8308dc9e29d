// The problem: before sending, this side must learn which of its entries the peer lacks. Listing every hash costs as
// much as the log is long, and the peer's heads say little if they are entries that this side has never seen.
//
// The peer's summary (a digest of its heads, its count of entries, and the heads if they are few) settles the common
// cases with no round trip: the logs are equal, one is empty, or the peer has exactly the first part of this log.
// Otherwise `Walk` goes down from this side's heads, a window of entries at a time, and asks the peer about samples.
//
// Invariants:
// 1. A log holds the parents of each of its entries. So if the peer has an entry it has all its ancestors, and if it
//    lacks an entry it lacks all its descendants. One answer thus settles many entries.
// 2. Parents have lower positions than their children. The walk takes positions in descending order, so it meets an
//    entry only after those of its children that it visits.
// 3. Every entry of a window is settled before the next window is taken. Windows grow eightfold up to a limit, so a
//    small difference costs one round trip, and a large one few.
// 4. The walk does not go below an entry that the peer was known to have when its turn came. So the work follows the
//    size of the difference, and not that of the log.
//
// Example: this log is a chain at positions 0 to 99. The peer has 0 to 89, and an entry of its own as its only head.
// The first window is 99 down to 84, which is small enough to ask about every entry. The peer has 84 to 89, and so
// also 83, where the walk ends. The result is the positions from 90 on. The peer's own entry is found by the same
// code, running on the peer.

import { MaxHeap } from '../../base/containers/max-heap.js'
import { extend, extendDown, type Range, without } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'
import type { Hash } from '../../codec/cid.js'
import { Cursor } from '../../log/cursor.js'
import type { Log } from '../../log/log.js'
import type { Summary } from '../link/messages.js'

/** Resolves to whether the peer has each of the entries. */
export type Ask = (hashes: readonly Hash[]) => Promise<boolean[]>

interface Node {
  position: number
  hash: Hash
  parents: number[]
  /** Unset until an answer settles it. */
  had: boolean | undefined
}

export function summarize({ state }: Log): Summary {
  const heads = state.heads.size <= WIRE.listedHeads ? state.sortedHeads() : []
  return { digest: state.digest, count: state.reachableCount, heads }
}

/** The positions to send. The last range ends at `Infinity`, so that it covers entries that are appended later. */
export async function reconcile(log: Log, peer: Summary, ask: Ask): Promise<Range[]> {
  const from = (position: number): Range[] => [{ from: position, to: Infinity }]
  if (log.state.digest === peer.digest || log.state.count === 0) return from(log.state.end)
  const known = (await log.locate(peer.heads)).flatMap((meta) => (meta ? [meta.position] : []))
  const unknown = peer.heads.length - known.length
  // The peer has nothing but heads that are unknown here.
  if (peer.count <= unknown) return from(0)
  const beyond = known.reduce((highest, position) => Math.max(highest, position + 1), 0)
  // All of the peer's entries lie below position `beyond`. If the counts agree, it has every entry below it.
  if (unknown === 0 && log.state.countBefore(beyond) === peer.count) return from(beyond)
  // A workspace's store is never empty, since a device first copies statements into it. Sending those again costs less than a walk.
  if (log.permissions.hasRoster && peer.count * SYNC.resentFraction <= log.state.count) return from(0)
  const { end } = log.state
  const lacked = await new Walk(log, known).run(ask)
  extend(lacked, end, Infinity)
  return lacked
}

class Walk {
  readonly #cursor: Cursor
  readonly #frontier = new MaxHeap<{ key: number }>()
  /** The positions in `#frontier`, each with whether the peer is known to have that entry. */
  readonly #marks = new Map<number, boolean>()

  constructor(log: Log, had: readonly number[]) {
    this.#cursor = new Cursor(log)
    for (const position of had) this.#reach(position, true)
    for (const { position } of log.state.heads.values()) this.#reach(position, false)
    // No head leads to an unreachable void entry. Those that are not withheld carry signatures that other entries need,
    // so the walk starts from them too.
    for (const { from, to } of without(log.state.voidRanges.unreachable, log.state.voidRanges.withheld)) {
      for (let position = from; position < to; position++) this.#reach(position, false)
    }
  }

  async run(ask: Ask): Promise<Range[]> {
    const descending: Range[] = []
    for (let size: number = SYNC.firstReconciledEntries; ; size = Math.min(size * 8, SYNC.reconciledEntries)) {
      const window = await this.#take(size)
      if (window.length === 0) return descending.reverse()
      for (let open = window; open.length > 0; open = open.filter(({ had }) => had === undefined))
        await narrow(open, ask)
      for (const { position, parents, had } of window) {
        if (had) for (const parent of parents) this.#marks.has(parent) && this.#marks.set(parent, true)
        else extendDown(descending, position)
      }
    }
  }

  #reach(position: number, had: boolean): void {
    if (this.#marks.has(position)) return
    this.#marks.set(position, had)
    this.#frontier.push({ key: position })
  }

  /** The next unsettled entries, children before parents. */
  async #take(size: number): Promise<Node[]> {
    const window: Node[] = []
    while (window.length < size) {
      const position = this.#frontier.pop()?.key
      if (position === undefined) break
      const had = this.#marks.get(position)
      this.#marks.delete(position)
      if (had) continue
      const record = await this.#cursor.find(position)
      if (!record) throw new PlaitError('DAMAGED', `The entry at position ${position} is missing`)
      const parents = record.parentsAt(position)
      window.push({ position, hash: record.entryAt(position).hash, parents, had: undefined })
      for (const parent of parents) this.#reach(parent, false)
    }
    return window
  }
}

/**
 * One round trip. Asks about both ends of every branch and about evenly spaced entries between, and then spreads the
 * answers to ancestors and descendants (invariant 1). `nodes` has children before parents.
 */
async function narrow(nodes: readonly Node[], ask: Ask): Promise<void> {
  const byPosition = new Map(nodes.map((node) => [node.position, node]))
  const withChildren = new Set(nodes.flatMap(({ parents }) => parents))
  const step = Math.ceil(nodes.length / (16 + nodes.length / 64))
  const isEnd = ({ position, parents }: Node): boolean =>
    !withChildren.has(position) || !parents.some((parent) => byPosition.has(parent))
  const asked = nodes.filter((node, index) => index % step === 0 || isEnd(node))
  const answers = await ask(asked.map(({ hash }) => hash))
  for (const [index, node] of asked.entries()) node.had = answers[index]
  for (const node of nodes) {
    if (!node.had) continue
    for (const position of node.parents) {
      const parent = byPosition.get(position)
      if (parent) parent.had = true
    }
  }
  for (const node of nodes.toReversed()) {
    if (node.parents.some((position) => byPosition.get(position)?.had === false)) node.had = false
  }
}
