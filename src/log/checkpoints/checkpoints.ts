import { type AccessClock, hasSeen, nextOrdinal } from '../../access/access-clock.js'
import { type Range, rangeAt, sameRanges, union, without } from '../../base/containers/ranges.js'
import { type Binary, ByteReader, ByteWriter, NO_BYTES } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { ORDER_BYTES } from '../format/entry.js'
import type { EntryRef } from '../record.js'

/** A checkpoint's plan, with this replica's positions in place of names. */
export interface Checkpoint {
  readonly position: number
  readonly order: Binary
  readonly accessClock: AccessClock
  readonly stands: boolean
  readonly isErasure: boolean
  /** The positions of the checkpoints that it cannot stand without. */
  readonly reliesOn: readonly Range[]
  /** It and its ancestors. */
  readonly past: readonly Range[]
  readonly covered: readonly Range[]
  /** The latest time among those. */
  readonly horizon: number
  /** The covered data entries that its writer has read, and in a compaction has found to count. */
  readonly read: readonly Range[]
  readonly carriers: readonly Range[]
  readonly pruned: readonly Range[]
  /** The carrier of an erasure's ids, or of a compaction's summary. */
  readonly extra: number | undefined
  readonly remnants: readonly { readonly carrier: number; readonly entries: readonly Range[] }[]
}

export const hashOf = ({ order }: Checkpoint): Hash => order.slice(-HASH_BYTES) as Hash

export const only = (position: number): Range[] => [{ from: position, to: position + 1 }]

/** Whether an entry with this access clock has the checkpoint in its past, or is it. */
export const follows = (accessClock: AccessClock, checkpoint: Checkpoint): boolean =>
  hasSeen(accessClock, nextOrdinal(checkpoint.accessClock) - 1)

/** `union` takes its lists as arguments, of which there must not be too many. */
export const unionOf = <Item>(items: readonly Item[], rangesOf: (item: Item) => readonly Range[]): Range[] =>
  union(items.flatMap(rangesOf))

const decoded = new WeakMap<Uint8Array, Checkpoints>()

/** The checkpoints of a log at one moment, and what follows from those that stand. See docs/checkpoints.md. */
export class Checkpoints {
  /** In the order of their arrival. */
  readonly all: readonly Checkpoint[]
  /** In log order. */
  readonly standing: readonly Checkpoint[]
  /** The positions of those. Two views of one log that have the same basis read each entry alike. */
  readonly basis: readonly Range[]
  readonly pruned: readonly Range[]
  /** The entries that count whatever is revoked: what compactions have read, and all carriers. */
  readonly final: readonly Range[]
  /** All that compactions cover. */
  readonly compacted: readonly Range[]
  /** The standing erasures that have ids, in the order of their arrival. */
  readonly erasures: readonly Checkpoint[]
  readonly #withRemnants: readonly Range[]
  /** The entries that came before an erasure, and that it has not cleared. */
  readonly #unread: readonly Range[]
  readonly #cleared = new Map<Checkpoint, readonly Range[]>()
  #lastUnseen: { accessClock: AccessClock; position: number } | undefined
  #saved: Uint8Array | undefined

  constructor(all: readonly Checkpoint[]) {
    const standing = all.filter(({ stands }) => stands)
    this.all = all
    this.erasures = standing.filter(({ isErasure, extra }) => isErasure && extra !== undefined)
    this.standing = standing.sort((one, other) => (one.order < other.order ? -1 : 1))
    this.basis = unionOf(standing, ({ position }) => only(position))
    this.pruned = unionOf(standing, ({ pruned }) => pruned)
    this.final = unionOf(standing, ({ isErasure, read, carriers }) => (isErasure ? carriers : [...carriers, ...read]))
    this.compacted = unionOf(standing, ({ isErasure, covered }) => (isErasure ? [] : covered))
    this.#withRemnants = unionOf(standing, ({ remnants }) => remnants.flatMap(({ entries }) => entries))
    this.#unread = unionOf(this.erasures, (erasure) =>
      without([{ from: 0, to: erasure.position }], this.clearedBy(erasure)),
    )
  }

  /**
   * The entries that an erasure has read as they are now, and so has pruned if they hold its ids. Of those that a checkpoint had
   * pruned which has fallen since, it has seen too little.
   */
  clearedBy(erasure: Checkpoint): readonly Range[] {
    let cleared = this.#cleared.get(erasure)
    if (!cleared) {
      const fallen = this.all.filter((one) => !one.stands && one !== erasure && follows(erasure.accessClock, one))
      cleared = without(
        erasure.read,
        unionOf(fallen, ({ pruned }) => pruned),
      )
      this.#cleared.set(erasure, cleared)
    }
    return cleared
  }

  /** The checkpoints as they were when those of `basis` stood. Gives nothing if some of those have been lost. */
  under(basis: readonly Range[]): Checkpoints | undefined {
    if (sameRanges(basis, this.basis)) return this
    const then = new Checkpoints(this.all.map((one) => ({ ...one, stands: !!rangeAt(basis, one.position) })))
    return sameRanges(basis, then.basis) ? then : undefined
  }

  except(positions: readonly Range[]): Checkpoints {
    return new Checkpoints(this.all.filter(({ position }) => !rangeAt(positions, position)))
  }

  /** The entries below `end` that may mean something else under `other`. */
  differenceFrom(other: Checkpoints | undefined, end: number): Range[] {
    const changed = this.all.filter(({ position, stands }) => stands !== !!rangeAt(other?.basis ?? [], position))
    const pruned = unionOf(changed, (checkpoint) => checkpoint.pruned)
    const bars = changed.filter(({ isErasure, extra }) => isErasure && extra !== undefined)
    // Whoever prunes a carrier names its entries too. So other remnants differ only if a bar reaches them.
    const hasOtherRemnants = (checkpoint: Checkpoint): boolean =>
      bars.some((erasure) => !follows(erasure.accessClock, checkpoint))
    return union(
      pruned,
      unionOf(bars, (erasure) => without([{ from: 0, to: end }], this.clearedBy(erasure))),
      unionOf(this.all, ({ remnants }) =>
        remnants.flatMap(({ carrier, entries }) => (rangeAt(pruned, carrier) ? entries : [])),
      ),
      unionOf(this.all.filter(hasOtherRemnants), ({ remnants }) => remnants.flatMap(({ entries }) => entries)),
    )
  }

  /** The carriers of the standing compactions' summaries, in log order. */
  get summaries(): number[] {
    return this.standing.flatMap(({ isErasure, extra }) => (isErasure ? [] : (extra ?? [])))
  }

  isCarrier(position: number): boolean {
    return this.all.some(({ carriers }) => rangeAt(carriers, position))
  }

  /** Whether a data entry means what its payload says, means nothing, or needs a look into carriers. */
  effectOn({ record, position }: EntryRef): 'none' | 'emptied' | 'carried' {
    if (rangeAt(this.pruned, position)) return rangeAt(this.#withRemnants, position) ? 'carried' : 'emptied'
    const mayBeBarred =
      rangeAt(this.#unread, position) || this.#firstUnseenBy(record.accessClockAt(position)) < position
    return mayBeBarred ? 'carried' : 'none'
  }

  /** For a pruned entry, the checkpoint that says what it means, and the carrier of its remnant if it has one. */
  sourceOf(position: number): { checkpoint: Checkpoint; carrier: number | undefined } | undefined {
    for (let at = this.standing.length - 1; at >= 0; at--) {
      const checkpoint = this.standing[at]
      if (!rangeAt(checkpoint.pruned, position)) continue
      const carrier = checkpoint.remnants.find(({ entries }) => rangeAt(entries, position))?.carrier
      if (carrier === undefined || !rangeAt(this.pruned, carrier)) return { checkpoint, carrier }
    }
    return undefined
  }

  /** The erasures whose ids are taken out of an entry. Pass `source` if its remnant is read. */
  barsIn({ record, position }: EntryRef, source?: Checkpoint): Checkpoint[] {
    const accessClock = record.accessClockAt(position)
    // A remnant that was written after an erasure may still hold its ids, since the erasure may not have stood at the time.
    const isDone = (erasure: Checkpoint): boolean =>
      (!source || follows(erasure.accessClock, source)) && !!rangeAt(this.clearedBy(erasure), position)
    return this.erasures.filter((erasure) => !follows(accessClock, erasure) && !isDone(erasure))
  }

  get saved(): Uint8Array {
    if (this.all.length === 0) return NO_BYTES
    this.#saved ??= encodeCheckpoints(this.all)
    decoded.set(this.#saved, this)
    return this.#saved
  }

  /** The position of the first erasure that is not in a clock's past. Nearly all entries share a clock with the one before. */
  #firstUnseenBy(accessClock: AccessClock): number {
    if (!this.#lastUnseen || !sameRanges(this.#lastUnseen.accessClock, accessClock)) {
      const position = this.erasures.find((erasure) => !follows(accessClock, erasure))?.position ?? Infinity
      this.#lastUnseen = { accessClock, position }
    }
    return this.#lastUnseen.position
  }
}

const LISTS = ['accessClock', 'reliesOn', 'past', 'covered', 'read', 'carriers', 'pruned'] as const

function encodeCheckpoints(all: readonly Checkpoint[]): Uint8Array {
  const writer = new ByteWriter(1024)
  writer.list(all, (checkpoint) => {
    const { position, order, stands, isErasure, horizon, extra = -1, remnants } = checkpoint
    writer.varint(position).binary(order).byte(Number(stands)).byte(Number(isErasure))
    writer
      .varint(horizon)
      .varint(extra + 1)
      .list(remnants, ({ carrier, entries }) => writer.varint(carrier).ranges(entries))
    for (const name of LISTS) writer.ranges(checkpoint[name])
  })
  return writer.copy()
}

function readCheckpoint(reader: ByteReader): Checkpoint {
  const [position, order] = [reader.varint(), reader.binary(ORDER_BYTES)]
  const [stands, isErasure] = [reader.byte() === 1, reader.byte() === 1]
  const [horizon, extra] = [reader.varint(), reader.varint() - 1]
  const remnants = reader.list('carriers', Infinity, () => ({ carrier: reader.varint(), entries: reader.ranges() }))
  const lists = Object.fromEntries(LISTS.map((name) => [name, reader.ranges()])) as Record<
    (typeof LISTS)[number],
    Range[]
  >
  return { position, order, stands, isErasure, horizon, extra: extra < 0 ? undefined : extra, remnants, ...lists }
}

/** For the bytes of a state, which have a checksum. The same bytes give the same object. */
export function decodeCheckpoints(saved: Uint8Array): Checkpoints {
  let checkpoints = decoded.get(saved)
  if (!checkpoints) {
    const reader = new ByteReader(saved)
    checkpoints = new Checkpoints(reader.list('checkpoints', Infinity, () => readCheckpoint(reader)))
    decoded.set(saved, checkpoints)
  }
  return checkpoints
}
