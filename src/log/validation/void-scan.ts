// The problem: a writer can go on writing before it hears that it was revoked. Those entries are valid, since their own
// past allows them, but they must not count: they are void. Every replica must find the same void entries and the same
// heads, in whatever order the entries came, and without reading the whole log for each revocation.
//
// Invariants ("above" an entry are its descendants, "beneath" it its ancestors):
// 1. An entry counts if it is final, or `Permissions.allows` it by all known permission changes. A revocation spares the entries that
//    it keeps: those in its `keep` list, and their ancestors. A cutoff is a revocation that keeps all its parents.
// 2. The heads are the entries that count and have no counting entry above them.
// 3. A void entry beneath a counting one is reachable: peers need it as an ancestor. Any other is unreachable. An
//    unreachable entry is withheld, unless an entry that is sent needs it for a signature or as an ancestor.
// 4. Children have higher positions than their parents. So one pass from the end of the log meets each entry after all
//    that can keep it or make it reachable, and hands those facts down to the parents as `Inherited`.
// 5. The pass stops once every new revocation keeps all the reachable entries that are left (`#unkept` is empty) and no
//    change of reachability can spread further down (`#floor`). For lower positions the stored results still hold.
//
// Example: W writes a, b and c, and another member writes m. The owner, who has seen only a, revokes W and keeps a.
//
//   a <- b <- c        a counts, because the revocation keeps it.
//   ^    ^             b is void, and reachable through m.
//   |    m             c is void and unreachable. It is withheld, unless b's only signature is the one on c.
//   revocation         The heads are m and the revocation.
//
// access-effects.ts decides whether new records need a scan at all (most do not), runs it, and reports what changed.
// void-ranges.ts defines the result, three lists of positions, which `LogState` holds and saves.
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
  /** All permission changes, including those in `added`. */
  permissions: Permissions
  /** Records that are about to follow the stored ones. */
  added: readonly LogRecord[]
  /** The revocations in force that the stored void ranges do not yet reflect. */
  revocations: readonly PermissionChange[]
  /** Scan the whole log, because any stored entry may have become void or ceased to be. */
  whole: boolean
  /** The entries that checkpoints make count. */
  final: readonly Range[]
}

export interface VoidScanResult {
  voidRanges: VoidRanges
  heads: Map<Hash, EntryMeta>
}

/** What an entry's descendants, which the scan reads first, have established about it. */
interface Inherited {
  /** An entry that counts lies above it. */
  hasCountingChild: boolean
  /** An entry that is sent to peers lies above it. */
  needed: boolean
  /** One bit for each revocation that keeps it. */
  keptBy: bigint
}

const NOTHING_INHERITED: Readonly<Inherited> = { hasCountingChild: false, needed: false, keptBy: 0n }

class VoidScan {
  readonly #permissions: Permissions
  readonly #final: readonly Range[]
  readonly #old: VoidRanges
  readonly #oldEnd: number
  readonly #oldHeads: ReadonlyMap<Hash, EntryMeta>
  readonly #inherited = new Map<number, Inherited>()
  readonly #bits = new Map<Hash, bigint>()
  /** The bits of the new revocations. */
  readonly #newBits: bigint = 0n
  /** Unread entries that some new revocation is not yet known to keep. */
  readonly #unkept = new Set<number>()
  readonly #found: Record<keyof VoidRanges, Range[]> = { void: [], unreachable: [], withheld: [] }
  readonly #heads = new Map<Hash, EntryMeta>()
  /** The scan must read down to this position, whose reachability or place among the heads may have changed. */
  #floor: number

  constructor({ state }: LogStore, { permissions, revocations, whole, final }: VoidScanInput) {
    this.#final = final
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

  /**
   * Takes the next record down. Reachability is found for all of its entries first, because only then is it known which
   * unreachable ones must be sent for their signatures.
   */
  read(record: LogRecord): void {
    const { start, entries } = record
    const isReachable = new Array<boolean>(entries.length)
    const wanted = new Array<boolean>(entries.length)
    for (let index = entries.length - 1; index >= 0; index--) {
      const inherited = this.#inherited.get(start + index) ?? NOTHING_INHERITED
      this.#inherited.delete(start + index)
      this.#unkept.delete(start + index)
      isReachable[index] = this.#visit(record, start + index, inherited)
      wanted[index] = isReachable[index] || inherited.needed
    }
    const sent = wanted.includes(true) && isReachable.includes(false) ? withRequiredEntries(entries, wanted) : wanted
    for (let index = entries.length - 1; index >= 0; index--) {
      this.#settle(record, start + index, isReachable[index], sent[index])
    }
  }

  /** `reached` is the lowest position that was read. */
  result(reached: number): VoidScanResult {
    for (const [hash, meta] of this.#oldHeads) {
      if (meta.position < reached && !this.#inherited.get(meta.position)?.hasCountingChild) this.#heads.set(hash, meta)
    }
    const voidRanges = voidRangesFrom((name) => union(clipped(this.#old[name], 0, reached), this.#found[name]))
    return { voidRanges, heads: this.#heads }
  }

  /**
   * Decides whether the entry is void or a head, and passes that on to its parents. Returns whether the entry is reachable
   * (`isReachable`): it counts, or lies beneath one that does.
   */
  #visit(record: LogRecord, position: number, { hasCountingChild, keptBy }: Readonly<Inherited>): boolean {
    const { hash, kind, writer, parents } = record.entryAt(position)
    const change = kind === ACCESS ? this.#permissions.find(hash) : undefined
    const accessOp = change?.accessOp
    const isKeptBy = (revocation: PermissionChange): boolean =>
      (keptBy & (this.#bits.get(revocation.hash) ?? 0n)) !== 0n
    const accessClock = record.accessClockAt(position)
    const counts =
      this.#permissions.counts({ writer, accessClock, isKeptBy }, change) || !!rangeAt(this.#final, position)
    if (!counts) extendDown(this.#found.void, position)
    else if (!hasCountingChild) this.#heads.set(hash, record.metaAt(position))
    const isReachable = counts || hasCountingChild
    for (const [slot, parent] of record.parentsAt(position).entries()) {
      const inherited = this.#inheritedBy(parent)
      inherited.hasCountingChild ||= isReachable
      const keeps = accessOp?.op === 'revoke' ? accessOp.keep.includes(parents[slot]) : accessOp?.op === 'cutoff'
      inherited.keptBy |= keeps ? keptBy | this.#bitOf(hash) : keptBy
      if ((inherited.keptBy & this.#newBits) === this.#newBits) this.#unkept.delete(parent)
      else if (isReachable) this.#unkept.add(parent)
    }
    return isReachable
  }

  /** Records whether the entry is unreachable or withheld, and lowers `#floor` if its parents may be affected. */
  #settle(record: LogRecord, position: number, isReachable: boolean, sent: boolean): void {
    if (!isReachable) extendDown(this.#found.unreachable, position)
    if (!sent) extendDown(this.#found.withheld, position)
    const wasReachable = position < this.#oldEnd && !rangeAt(this.#old.unreachable, position)
    const wasSent = position < this.#oldEnd && !rangeAt(this.#old.withheld, position)
    if (isReachable && wasReachable) return
    for (const parent of record.parentsAt(position)) {
      if (sent && parent < record.start) this.#inheritedBy(parent).needed = true
      // The scan must go on to the parent in two cases. If this entry has just become unreachable, the parent may now
      // be a head, or unreachable too. If the parent was unreachable, it may now be reachable, or start or stop being
      // sent, as this entry has.
      const follows = (isReachable || sent !== wasSent) && rangeAt(this.#old.unreachable, parent)
      if (wasReachable || follows) this.#floor = Math.min(this.#floor, parent)
    }
  }

  #inheritedBy(position: number): Inherited {
    let inherited = this.#inherited.get(position)
    if (!inherited) {
      inherited = { ...NOTHING_INHERITED }
      this.#inherited.set(position, inherited)
    }
    return inherited
  }

  #bitOf(revocation: Hash): bigint {
    if (!this.#bits.has(revocation)) this.#bits.set(revocation, 1n << BigInt(this.#bits.size))
    return this.#bits.get(revocation) as bigint
  }
}

export async function scanForVoid(logStore: LogStore, input: VoidScanInput): Promise<VoidScanResult> {
  const scan = new VoidScan(logStore, input)
  for (const record of input.added.toReversed()) scan.read(record)
  let reached = logStore.state.end
  while (scan.mustReadBelow(reached)) {
    const { records, next } = await logStore.readBack(reached)
    for (const record of records.toReversed()) {
      if (!scan.mustReadBelow(reached)) return scan.result(reached)
      // Another process has merged records meanwhile.
      if (record.end > reached) return scanForVoid(logStore, input)
      scan.read(record)
      reached = record.start
    }
    reached = next
  }
  return scan.result(reached)
}
