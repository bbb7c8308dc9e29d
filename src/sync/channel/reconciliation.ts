// Finds which entries the other side lacks. It walks down from the heads in growing windows and asks about samples:
// an entry that the peer has settles all its ancestors, and one that it lacks settles all its descendants.

import { MaxHeap } from '../../base/containers/max-heap.js'
import { extend, extendDown, type Range, without } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { WIRE } from '../../base/limits.js'
import { SYNC } from '../../base/sync-limits.js'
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
  return { digest: state.digest, count: state.sharedCount, heads }
}

/** The positions to send. The last range is endless, for what the log has yet to get. */
export async function reconcile(log: Log, peer: Summary, ask: Ask): Promise<Range[]> {
  const from = (position: number): Range[] => [{ from: position, to: Infinity }]
  if (log.state.digest === peer.digest || log.state.count === 0) return from(log.state.end)
  const known = (await log.locate(peer.heads)).flatMap((meta) => (meta ? [meta.position] : []))
  const unknown = peer.heads.length - known.length
  if (peer.count <= unknown) return from(0)
  const beyond = known.reduce((highest, position) => Math.max(highest, position + 1), 0)
  if (unknown === 0 && log.state.countBefore(beyond) === peer.count) return from(beyond)
  const { end } = log.state
  const lacked = await new Walk(log, known).run(ask)
  extend(lacked, end, Infinity)
  return lacked
}

class Walk {
  readonly #cursor: Cursor
  readonly #frontier = new MaxHeap<{ key: number }>()
  /** Positions in the frontier, and whether the peer is known to have them. */
  readonly #marks = new Map<number, boolean>()

  constructor(log: Log, had: readonly number[]) {
    this.#cursor = new Cursor(log)
    for (const position of had) this.#reach(position, true)
    for (const { position } of log.state.heads.values()) this.#reach(position, false)
    // These lie beneath no head, but carry the signatures of entries that do.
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

/** One round of questions. It settles at least the ends of every branch, and cuts each into short stretches. */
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
