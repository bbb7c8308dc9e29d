// Works out which entries are void, and so which are heads. It reads the log from its end, since what keeps an entry
// or needs it always lies above it, and stops as soon as nothing further down can have changed.
import { rankFor } from '../../access/ops.js'
import type { PermissionChange, Permissions } from '../../access/permissions.js'
import { clipped, extendDown, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import type { Hash } from '../../codec/cid.js'
import type { EntryMeta } from '../entry-index.js'
import { ACCESS } from '../format/entry.js'
import { withRequiredEntries } from '../format/signatures.js'
import type { LogStore } from '../log-store.js'
import type { LogRecord } from '../record.js'
import { type VoidRanges, voidRangesFrom } from './void-ranges.js'

export interface VoidScanInput {
  /** Every ruling, those in `added` too. */
  permissions: Permissions
  /** Records that are about to follow the stored ones. */
  added: readonly LogRecord[]
  /** Revocations that the stored verdicts do not know of. */
  revocations: readonly PermissionChange[]
  /** Any stored verdict may have changed. */
  whole: boolean
}

export interface VoidScanResult {
  voidRanges: VoidRanges
  heads: Map<Hash, EntryMeta>
}

/** What the entries above one have made of it. */
interface Marks {
  /** An entry that counts lies above it. */
  beneath: boolean
  /** An entry that is sent to peers lies above it. */
  needed: boolean
  /** One bit for each revocation that keeps it. */
  keptBy: bigint
}

const UNMARKED: Readonly<Marks> = { beneath: false, needed: false, keptBy: 0n }

class VoidScan {
  readonly #permissions: Permissions
  readonly #old: VoidRanges
  readonly #oldEnd: number
  readonly #oldHeads: ReadonlyMap<Hash, EntryMeta>
  readonly #marks = new Map<number, Marks>()
  readonly #bits = new Map<Hash, bigint>()
  /** The bits of the new revocations. */
  readonly #newBits: bigint = 0n
  /** Unread entries that some new revocation is not yet known to keep. */
  readonly #unkept = new Set<number>()
  readonly #found: Record<keyof VoidRanges, Range[]> = { void: [], unreachable: [], withheld: [] }
  readonly #heads = new Map<Hash, EntryMeta>()
  /** The lowest position whose verdict may have changed. */
  #floor: number

  constructor({ state }: LogStore, { permissions, revocations, whole }: VoidScanInput) {
    this.#permissions = permissions
    this.#old = state.voidRanges
    this.#oldEnd = state.end
    this.#oldHeads = state.heads
    this.#floor = whole ? 0 : state.end
    for (const { hash } of revocations) this.#newBits |= this.#bitOf(hash)
    if (revocations.length > 0) for (const { position } of state.heads.values()) this.#unkept.add(position)
  }

  mustReadBelow(position: number): boolean {
    return position > 0 && (position > this.#floor || this.#unkept.size > 0)
  }

  read(record: LogRecord): void {
    const { start, entries } = record
    const shared = new Array<boolean>(entries.length)
    const wanted = new Array<boolean>(entries.length)
    for (let index = entries.length - 1; index >= 0; index--) {
      const marks = this.#marks.get(start + index) ?? UNMARKED
      this.#marks.delete(start + index)
      this.#unkept.delete(start + index)
      shared[index] = this.#visit(record, start + index, marks)
      wanted[index] = shared[index] || marks.needed
    }
    const sent = wanted.includes(true) && shared.includes(false) ? withRequiredEntries(entries, wanted) : wanted
    for (let index = entries.length - 1; index >= 0; index--) {
      this.#settle(record, start + index, shared[index], sent[index])
    }
  }

  /** `reached` is the lowest position that was read. */
  result(reached: number): VoidScanResult {
    for (const [hash, meta] of this.#oldHeads) {
      if (meta.position < reached && !this.#marks.get(meta.position)?.beneath) this.#heads.set(hash, meta)
    }
    const voidRanges = voidRangesFrom((name) => union(clipped(this.#old[name], 0, reached), this.#found[name]))
    return { voidRanges, heads: this.#heads }
  }

  /** Tells whether the entry counts or lies beneath one that does. */
  #visit(record: LogRecord, position: number, { beneath, keptBy }: Readonly<Marks>): boolean {
    const { hash, kind, writer, parents } = record.entryAt(position)
    const accessOp = kind === ACCESS ? this.#permissions.find(hash)?.accessOp : undefined
    const isKeptBy = (revocation: PermissionChange): boolean =>
      (keptBy & (this.#bits.get(revocation.hash) ?? 0n)) !== 0n
    const accessClock = record.accessClockAt(position)
    const counts = this.#permissions.allows({ writer, role: rankFor(accessOp), accessClock, isKeptBy })
    if (!counts) extendDown(this.#found.void, position)
    else if (!beneath) this.#heads.set(hash, record.metaAt(position))
    const shared = counts || beneath
    for (const [slot, parent] of record.parentsAt(position).entries()) {
      const marks = this.#marksOf(parent)
      marks.beneath ||= shared
      marks.keptBy |=
        accessOp?.op === 'revoke' && accessOp.keep.includes(parents[slot]) ? keptBy | this.#bitOf(hash) : keptBy
      if ((marks.keptBy & this.#newBits) === this.#newBits) this.#unkept.delete(parent)
      else if (shared) this.#unkept.add(parent)
    }
    return shared
  }

  #settle(record: LogRecord, position: number, shared: boolean, sent: boolean): void {
    if (!shared) extendDown(this.#found.unreachable, position)
    if (!sent) extendDown(this.#found.withheld, position)
    const wasShared = position < this.#oldEnd && !rangeAt(this.#old.unreachable, position)
    const wasSent = position < this.#oldEnd && !rangeAt(this.#old.withheld, position)
    if (shared && wasShared) return
    for (const parent of record.parentsAt(position)) {
      if (sent && parent < record.start) this.#marksOf(parent).needed = true
      // A parent may become a head when its child comes loose, and a loose one follows its children either way.
      const follows = (shared || sent !== wasSent) && rangeAt(this.#old.unreachable, parent)
      if (wasShared || follows) this.#floor = Math.min(this.#floor, parent)
    }
  }

  #marksOf(position: number): Marks {
    let marks = this.#marks.get(position)
    if (!marks) {
      marks = { ...UNMARKED }
      this.#marks.set(position, marks)
    }
    return marks
  }

  #bitOf(revocation: Hash): bigint {
    if (!this.#bits.has(revocation)) this.#bits.set(revocation, 1n << BigInt(this.#bits.size))
    return this.#bits.get(revocation) as bigint
  }
}

export async function scanForVoid(logStore: LogStore, input: VoidScanInput): Promise<VoidScanResult> {
  const pass = new VoidScan(logStore, input)
  for (const record of input.added.toReversed()) pass.read(record)
  let reached = logStore.state.end
  while (pass.mustReadBelow(reached)) {
    const { records, next } = await logStore.readBack(reached)
    for (const record of records.toReversed()) {
      if (!pass.mustReadBelow(reached)) return pass.result(reached)
      pass.read(record)
      reached = record.start
    }
    reached = next
  }
  return pass.result(reached)
}
