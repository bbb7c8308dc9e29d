// The problem: several tabs and processes keep one database's pages, none of them is in charge, and any may be frozen or
// killed at any moment.
//
// Each writes runs of its own, and then swaps the root if that is still the one that it last saw. Whoever finds another's
// root takes those tables over in place of its own (see `DatabaseView.#adopt`).
//
// Invariants:
// 1. A run is whole before a root names it, and never changes.
// 2. A run is removed only if the root does not name it and no view in this process holds it. If anyone else may have the
//    pages open, it stays for a while longer. Whoever still misses it takes over the root, or rebuilds from the log.
// 3. A root is used only if the log has exactly the entries that it covers.
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { ignore } from '../../base/async/waiting.js'
import { nextTurn } from '../../base/async/yielding.js'
import { describe, hasCode, messageOf, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, ByteWriter, equalBytes } from '../../codec/bytes.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'
import { destroyRuns, discardRoot, erasing } from '../../storage/pages/discard.js'
import { MemoryPages } from '../../storage/pages/memory-pages.js'
import { openPageStore } from '../../storage/pages/open.js'
import { isDamage } from '../../storage/sqlite/driver.js'
import type { Replica } from '../../stores/replica.js'
import { nextFlush, nextMerge } from '../tree/merge-policy.js'
import { LostPage, Pages, timeOfRun } from '../tree/pages.js'
import type { Run } from '../tree/run.js'
import { type Merge, RunWriter } from '../tree/run-writer.js'
import { type Built, decodeRoot, encodeRoot, type Root } from './root.js'
import type { Tables } from './tables.js'

/** Raise it with any change to what a root, a page or a key holds. Pages of another version are rebuilt. */
const PAGES_VERSION = 2

export interface StorageOptions {
  readonly cacheBytes: number
  readonly preload: boolean | undefined
}

/** Whatever has tables whose runs must stay. */
export interface Holder {
  readonly tables: Tables
}

const idsOf = (runs: readonly Run[]): string[] => runs.map(({ info }) => info.id)

/** The pages of one open database, which its views share. */
export class ViewStorage {
  readonly replica: Replica
  readonly pages: Pages
  /** False if the storage has no place for pages, so that they last only as long as this object. */
  readonly isKept: boolean
  /** Set if the root is of no use, so that it is worth replacing. */
  isRootStale = false
  /** A view of the past need not be closed, so holders are held weakly. */
  #holders: WeakRef<Holder>[] = []
  #hasCommitted = false
  /** When pages were lost for good, lately. */
  #losses: number[] = []
  /** The runs that were in use at a loss. One cause may have harmed them all, so they count as that one loss. */
  readonly #suspects = new WeakSet<Run>()
  /** The runs that pruning has taken from under their holders, which is no damage. */
  #destroyed: ReadonlySet<string> = new Set()
  /** The root as it was last read or written, whether or not it was of any use. */
  #root: { bytes: Uint8Array | undefined; runs: readonly string[]; retired: Root['retired'] } | undefined
  /** The runs written here that no root has named, and whether each is finished. */
  readonly #own = new Map<string, boolean>()

  constructor(replica: Replica, { cacheBytes, preload }: StorageOptions) {
    const { log, runtime, membership } = replica
    const kept = replica.isClosed ? undefined : openPageStore(log.storage, log.manifest.cid)
    const store = kept ?? new MemoryPages()
    const cipher = kept && membership.keyring
    this.replica = replica
    this.isKept = kept !== undefined
    this.pages = new Pages(store, { runtime, cipher, cacheBytes, preloads: preload ?? !store.isSynchronous })
  }

  /** Whether pages are worth writing. */
  get isUsable(): boolean {
    return this.#losses.length < DATABASE.mostRebuilds
  }

  get now(): number {
    const { runtime } = this.replica
    return Math.floor(runtime.ownNow?.() ?? runtime.now())
  }

  hold(holder: Holder): void {
    this.release(holder)
    this.#holders.push(new WeakRef(holder))
  }

  release(holder: Holder): void {
    this.#holders = this.#holders.filter((held) => (held.deref() ?? holder) !== holder)
  }

  hasToSpill(tables: Tables): boolean {
    return this.isUsable && !this.replica.isClosed && tables.unflushedBytes >= DATABASE.flushBytes
  }

  /** Whether the run was written here, and no root has named it. Nobody else removes such a run. */
  isOwn({ info }: Run): boolean {
    return this.#own.has(info.id)
  }

  isPruned({ info }: Run): boolean {
    return this.#destroyed.has(info.id)
  }

  countLoss(): void {
    const { now } = this
    this.#losses = [...this.#losses.filter((time) => now - time < DATABASE.lossCountsMs), now]
  }

  /** `lost` is not given as the cause, since it leads to the key and the cached pages of its run. */
  reportLoss(lost: LostPage, { runs }: Tables): void {
    if (this.isPruned(lost.run)) return
    this.isRootStale = true
    if (this.#suspects.has(lost.run)) return
    for (const run of runs) this.#suspects.add(run)
    this.countLoss()
    this.#reportRebuild(lost.isDamage, lost.message)
  }

  #reportRebuild(isDamaged: boolean, reason: string, cause?: unknown): void {
    this.isRootStale = true
    this.pages.store.discardIfDamaged?.()
    const [code, state] = isDamaged
      ? (['DAMAGED', 'are damaged'] as const)
      : (['STORAGE_FAILED', 'cannot be read'] as const)
    const problem = `The stored documents and indexes of ${describe(this.replica.log.manifest.name)} ${state}: ${reason}`
    this.replica.report(new PlaitError(code, `${problem}. They are rebuilt, and nothing is lost`, { cause }))
  }

  /** For a view that the open had to build from the log. Damage to the store may be what has hidden the root. */
  checkIfRootless(): void {
    if (!this.#root?.bytes) this.pages.store.discardIfDamaged?.()
  }

  async hasRoot(): Promise<boolean> {
    return this.isKept && (await this.pages.store.root()) !== undefined
  }

  async hasNewRoot(): Promise<boolean> {
    const [bytes, known] = [await this.pages.store.root(), this.#root?.bytes]
    return bytes && known ? !equalBytes(bytes, known) : bytes !== known
  }

  /** Gives nothing if there is no root that this version and identity can read. Throws if it is damaged. */
  async readRoot(): Promise<Root | undefined> {
    return this.#openRoot(await this.pages.store.root())
  }

  #openRoot(bytes: Uint8Array | undefined): Root | undefined {
    this.#root = { bytes, runs: [], retired: new Map() }
    if (bytes === undefined) return undefined
    const reader = bytes instanceof Uint8Array ? readChecked(bytes) : undefined
    if (!reader) throw new Error('its root is not what was written')
    const { keyring } = this.replica.membership
    if (!equalBytes(reader.bytes(Math.min(this.#head.length, reader.remaining)), this.#head)) return undefined
    const plain = keyring ? keyring.openSnapshot(reader.rest(), this.#head) : reader.rest()
    const root = plain && decodeRoot(plain, this.pages)
    if (root) this.#root = { bytes, runs: idsOf(root.tables.runs), retired: root.retired }
    return root
  }

  /** The root, if it is of use with the log as it is now. */
  async load(): Promise<Root | undefined> {
    const { log } = this.replica
    let [isRead, root]: [boolean, (Root | undefined)?] = [false]
    try {
      const bytes = await this.pages.store.root()
      isRead = true
      root = this.#openRoot(bytes)
    } catch (error) {
      if (hasCode(error, 'CLOSED')) throw error
      // SQLite needs room even to read a file that has a write-ahead log.
      this.#reportRebuild(isRead || isDamage(error), messageOf(error), error)
    }
    if (root && root.coverage.position > log.state.end) await log.catchUp()
    if (!root || (!log.state.hasStranded && (await root.coverage.fits(log)))) return root
    this.isRootStale = true
    return undefined
  }

  /** Reads what queries need into memory, if that is wanted. */
  async preload({ trees }: Tables): Promise<void> {
    const runs = this.pages.options.preloads ? trees.flatMap(({ kind, runs }) => (kind.isQueried ? runs : [])) : []
    await Promise.all(runs.map(async (run) => runMaybeAsync(this.pages.preload(run))))
  }

  /** Gives false if someone else has swapped the root first. */
  async commit({ tables, coverage }: Built): Promise<boolean> {
    const { store } = this.pages
    const stored = new Set(await store.runs())
    const missing = tables.runs.find(({ info }) => !stored.has(info.id))
    if (missing) throw new LostPage(missing, 0, 'a page is missing')
    const runs = idsOf(tables.runs)
    const retired = new Map([...(this.#root?.retired ?? [])].filter(([id]) => stored.has(id)))
    for (const id of this.#root?.runs ?? []) retired.set(id, this.now)
    for (const id of runs) retired.delete(id)
    const plain = encodeRoot({ tables, coverage, retired })
    const body = this.replica.membership.keyring?.sealSnapshot(plain, this.#head) ?? plain
    const bytes = withChecksum(body.length + 64, (writer) => writer.bytes(this.#head).bytes(body))
    if (!(await store.swapRoot(this.#root?.bytes, bytes))) return false
    this.#root = { bytes, runs, retired }
    for (const id of runs) this.#own.delete(id)
    this.isRootStale = false
    // An earlier release may have left a snapshot.
    if (!this.#hasCommitted && this.isKept) await this.replica.snapshots.delete().catch(ignore)
    this.#hasCommitted = true
    return true
  }

  /** Stores a root that no version reads, so that the next view starts from the log. */
  discardRoot(): Promise<void> {
    return discardRoot(this.pages.store)
  }

  /**
   * Has the root's runs rewritten. Then it destroys those of earlier roots, even if another process still holds them, and gives their
   * room back. After an erasure all runs from before go, also those of views of the past. Whoever misses a run takes over the root.
   */
  purge(isErasure: boolean, rewrite: () => Promise<void>): Promise<void> {
    const { store } = this.pages
    const work = async (): Promise<void> => {
      const old = isErasure ? await store.runs() : []
      await rewrite()
      const { runs = [], retired } = this.#root ?? {}
      const spared = new Set([...runs, ...(isErasure ? [] : this.#held)])
      const gone = [...old, ...(retired?.keys() ?? [])].filter((id) => !spared.has(id))
      this.#destroyed = new Set([...this.#destroyed, ...gone])
      await destroyRuns(store, gone)
    }
    return isErasure ? erasing(store, work) : work()
  }

  /** Writes one run. `install` must put it in some held tables, or it will be removed. */
  async write(merge: Merge, onStep: () => unknown, install: (run: Run | undefined) => void): Promise<void> {
    const writer = new RunWriter(this.pages, merge, onStep)
    this.#own.set(writer.identity.id, false)
    try {
      install(await writer.write())
    } finally {
      this.#own.set(writer.identity.id, true)
    }
  }

  /** Moves what held tables have in memory to pages that no root names. The tables must not change meanwhile. */
  async spill(tables: Tables): Promise<void> {
    if (!this.hasToSpill(tables)) return
    tables.freeze()
    try {
      for (const tree of tables.trees) {
        for (const next of [nextFlush, nextMerge]) {
          const merge = next(tree)
          if (merge)
            await this.write(
              merge,
              () => this.replica.checkOpen(),
              (run) => tree.replace(merge.inputs, merge.areOldest, run),
            )
        }
      }
    } catch (error) {
      // Any other failure, such as a full disk or a close, leaves the rows in memory.
      if (error instanceof LostPage) throw error
    }
    await this.sweep(false)
  }

  /** Removes the runs that nobody needs. Those of others and of earlier roots go only if the root is known to be current. */
  async sweep(isRootCurrent: boolean): Promise<void> {
    const { store } = this.pages
    try {
      const candidates = isRootCurrent ? await store.runs() : [...this.#own.keys()]
      const held = this.#held
      const unneeded = candidates.filter((id) => !held.has(id) && !this.#root?.runs.includes(id) && this.#mayRemove(id))
      this.pages.keepOnly(held)
      for (const id of unneeded) {
        while (!(await store.remove(id))) await nextTurn()
        this.#own.delete(id)
      }
    } catch {
      // They only take room, and the next sweep tries again.
    }
  }

  /** For a database that was dropped. Another tab's drop may have come before the last pages that were written here. */
  async removeOwn(): Promise<void> {
    this.#holders = []
    await this.sweep(false)
  }

  #mayRemove(id: string): boolean {
    const isFinished = this.#own.get(id)
    if (isFinished !== undefined || this.pages.store.isAlone) return isFinished ?? true
    const retiredAt = this.#root?.retired.get(id)
    const [since, keptMs] =
      retiredAt === undefined ? [timeOfRun(id), DATABASE.unlistedRunMs] : [retiredAt, DATABASE.retiredRunMs]
    // The clock may have been set back.
    return !(Math.abs(this.now - since) < keptMs)
  }

  get #held(): Set<string> {
    return new Set(this.#holders.flatMap((holder) => idsOf(holder.deref()?.tables.runs ?? [])))
  }

  get #head(): Uint8Array {
    return new ByteWriter()
      .byte(PAGES_VERSION)
      .binary(this.replica.log.manifest.id as Binary)
      .view()
  }
}
