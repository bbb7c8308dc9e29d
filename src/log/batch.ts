import { hasSeen } from '../access/access-clock.js'
import { type AccessOp, encodeAccessOp } from '../access/ops.js'
import { ordinalOf, type PermissionChange, type Permissions } from '../access/permissions.js'
import { FORMAT, LOCAL } from '../base/limits.js'
import { type Binary, ByteWriter, NO_BYTES } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey, Signer } from '../crypto/backend.js'
import type { IndexRow } from '../storage/storage.js'
import { type EntryMeta, INDEX_ROW_BYTES, writeIndexRow } from './entry-index.js'
import { ACCESS, createEntry, DATA, type Entry, signedMessage } from './format/entry.js'
import { unknownHeads } from './format/head-hash.js'
import { followsDirectly, weightOf } from './format/pack.js'
import type { LogStore } from './log-store.js'
import { LogRecord } from './record.js'
import { headsWithout } from './time/future-entries.js'
import type { Dating, LogClock } from './time/log-clock.js'
import { EntryValidator, type ValidatedEntry } from './validation/validator.js'

/** A record and its source: the `Sender` for the peer that sent it, or `FROM_STORAGE`. A local write has none. */
export interface AppendedRecord {
  record: LogRecord
  source: object | undefined
}

/** The entries that will become one record: consecutive local writes by one signer, or one received pack. */
interface PendingRecord {
  validEntries: ValidatedEntry[]
  weight: number
  /** Set for local writes. `toRecords` signs only the last of them, which covers the rest. */
  signer: Signer | undefined
  source: object | undefined
}

/** The entries of one commit, laid over the log without changing it, so that a failed commit leaves no trace. */
export class Batch {
  end: number
  /** Nothing in the batch can have changed who is a member, which keys there are, or which entries are heads. */
  isPlain = true
  readonly logStore: LogStore
  readonly #clock: LogClock
  readonly #nonce: Binary
  readonly #dating: Dating
  readonly #pendingRecords: PendingRecord[] = []
  readonly #added = new Map<Hash, EntryMeta>()
  /** Stored entries that were looked up as parents. */
  readonly #found = new Map<Hash, EntryMeta>()
  readonly #newHeads = new Map<Hash, EntryMeta>()
  readonly #formerHeads = new Set<Hash>()
  #draft: Permissions | undefined
  #extraParents: Hash[] = []
  /** Set if local entries are to build on these in place of the stored heads. */
  #base: [Hash, EntryMeta][] | undefined

  constructor(logStore: LogStore, clock: LogClock, nonce: Binary) {
    this.logStore = logStore
    this.#clock = clock
    this.#nonce = nonce
    this.#dating = clock.dating()
    this.end = logStore.state.end
  }

  /** The permission changes so far, those of this batch included. */
  get permissions(): Permissions {
    return this.#draft ?? this.logStore.state.permissions
  }

  get headCount(): number {
    return this.logStore.state.heads.size - this.#formerHeads.size + this.#newHeads.size
  }

  /** The heads, if no entry of the batch is void or makes another so. */
  heads(): [Hash, EntryMeta][] {
    // The first local entry lies above all of the base.
    if (this.#base) return this.#newHeads.size > 0 ? [...this.#newHeads] : this.#base
    const { heads } = this.logStore.state
    const kept =
      heads.size === this.#formerHeads.size ? [] : [...heads].filter(([hash]) => !this.#formerHeads.has(hash))
    return [...kept, ...this.#newHeads]
  }

  /** Adds a local data entry on top of all heads, and of what `addParents` was given. */
  write(payload: Uint8Array, signer: Signer): Entry {
    const extra = this.#extraParents.splice(0)
    const heads = this.#mergeHeads(FORMAT.parents - extra.length, signer)
    return this.addEntry(DATA, payload, extra.length > 0 ? [...new Set([...heads, ...extra])] : heads, signer)
  }

  /** Has the next `write` build on these stored entries too. */
  async addParents(parents: Hash[]): Promise<void> {
    await this.fetch(parents)
    this.#extraParents = parents
  }

  /**
   * Makes the batch, which must be empty, build beneath the future-dated entries of these writers, so that it does not
   * inherit their date. Its first permission change must void those entries.
   */
  async avoidFutureEntries(isMeant: (writer: PublicKey) => boolean): Promise<void> {
    if (!this.#clock.isAhead) return
    const hashes = await headsWithout(this.logStore, isMeant, this.#clock.latestPlausible)
    await this.fetch(hashes)
    this.#base = hashes.map((hash) => [hash, this.metaOf(hash) as EntryMeta])
  }

  /** Adds a local access entry on top of all heads and of `also`, which `fetch` has found. */
  appendAccess(make: (parents: Hash[]) => AccessOp, signer: Signer, also: readonly Hash[] = []): Entry {
    const parents = [...new Set([...this.#mergeHeads(FORMAT.parents - also.length, signer), ...also])].sort()
    return this.addEntry(ACCESS, encodeAccessOp(make(parents)), parents, signer)
  }

  /** Adds a local entry on these parents, which are heads, are in the batch, or have been fetched. */
  addEntry(kind: Entry['kind'], payload: Uint8Array, parents: Hash[], signer: Signer, dating = this.#dating): Entry {
    let time = this.logStore.state.earliestNewTime
    let depth = 0
    for (const parent of parents) {
      const meta = this.metaOf(parent) as EntryMeta
      time = Math.max(time, meta.time)
      depth = Math.max(depth, meta.depth)
    }
    const entry = createEntry(this.logStore.manifest.id, {
      kind,
      writer: signer.publicKey,
      nonce: this.#nonce,
      time: dating(time),
      depth: depth + 1,
      parents: parents.sort(),
      payload,
    })
    const validation = this.validate([entry])
    const pending = this.#pendingRecords.at(-1)
    const fits =
      pending &&
      pending.validEntries.length < LOCAL.packEntries &&
      pending.weight + weightOf(entry) <= FORMAT.packWeight
    this.#add(fits && pending.signer === signer ? pending : this.#startRecord(signer, undefined), validation)
    return entry
  }

  /**
   * The heads, in the order in which to merge them. Each merging entry must be valid by its own past. So the first ones
   * have seen the permission changes on which the writer's right depends, and any that are `needed` besides.
   */
  headsFor(signer: Signer, ...needed: PermissionChange[]): Hash[] {
    const heads = this.heads()
    const showing = [...needed, ...this.permissions.changesAffecting(signer.publicKey)].flatMap(
      (change) => heads.find(([, { accessClock }]) => hasSeen(accessClock, ordinalOf(change)))?.[0] ?? [],
    )
    return [...new Set([...showing, ...heads.map(([hash]) => hash)])]
  }

  /** Looks up stored entries that a local entry is going to name. */
  async fetch(hashes: readonly Hash[]): Promise<void> {
    await this.locate(hashes)
    if (hashes.every((hash) => this.metaOf(hash))) return
    throw unknownHeads()
  }

  /** Adds the entries of a pack. See admit.ts. */
  addReceived(validation: EntryValidator, source: object): void {
    this.#add(this.#startRecord(undefined, source), validation)
    if (this.permissions.canVoid) this.isPlain = false
  }

  /** Whether an entry is in the batch. */
  has(hash: Hash): boolean {
    return this.#added.has(hash)
  }

  /** Whether an entry of the batch builds on this one, which is in the batch or is a stored head. */
  buildsOn(hash: Hash): boolean {
    return this.#added.has(hash) ? !this.#newHeads.has(hash) : this.#formerHeads.has(hash)
  }

  /** Signs the local entries, and gives the records and index rows to store. */
  async toRecords(): Promise<{ appended: AppendedRecord[]; index: IndexRow[] }> {
    const appended: AppendedRecord[] = []
    const positionOf = (hash: Hash): number => (this.metaOf(hash) as EntryMeta).position
    for (const { validEntries, signer, source } of this.#pendingRecords) {
      const last = validEntries[validEntries.length - 1].entry
      if (signer) last.signature = await signer.sign(signedMessage(last.hash))
      appended.push({ record: LogRecord.ofValidated(this.logStore.manifest.id, validEntries, positionOf), source })
    }
    const rows = new ByteWriter(this.#added.size * INDEX_ROW_BYTES)
    const index: IndexRow[] = []
    for (const { validEntries } of this.#pendingRecords)
      for (const validated of validEntries) index.push(writeIndexRow(rows, validated.entry.hash, validated))
    return { appended, index }
  }

  metaOf(hash: Hash): EntryMeta | undefined {
    return this.#added.get(hash) ?? this.logStore.state.heads.get(hash) ?? this.#found.get(hash)
  }

  /** Tells which of these are stored, and loads their `EntryMeta`. */
  async locate(hashes: readonly Hash[]): Promise<Set<Hash>> {
    const stored = new Set<Hash>()
    for (const [index, meta] of (await this.logStore.locate(hashes)).entries()) {
      if (!meta) continue
      stored.add(hashes[index])
      this.#found.set(hashes[index], meta)
    }
    return stored
  }

  /**
   * At most `room` parents that together cover all heads. If there are more heads, it writes empty entries to merge
   * them.
   */
  #mergeHeads(room: number, signer: Signer): Hash[] {
    const heads = this.heads()
    if (heads.length <= room) return heads.map(([hash]) => hash)
    const hashes = this.headsFor(signer)
    while (hashes.length > room) {
      hashes.unshift(this.addEntry(DATA, NO_BYTES, hashes.splice(0, FORMAT.parents), signer).hash)
    }
    return hashes
  }

  validate(entries: readonly Entry[]): EntryValidator {
    const validator = new EntryValidator(this.logStore.manifest, this.permissions, this.#find)
    for (let index = 0; index < entries.length; index++) validator.add(entries[index], this.end + index)
    return validator
  }

  readonly #find = (hash: Hash): EntryMeta | undefined => this.metaOf(hash)

  #startRecord(signer: Signer | undefined, source: object | undefined): PendingRecord {
    const pending: PendingRecord = { validEntries: [], weight: 0, signer, source }
    this.#pendingRecords.push(pending)
    return pending
  }

  #add(pending: PendingRecord, { validEntries, draft }: EntryValidator): void {
    if (draft) {
      this.#draft ??= this.permissions.draft()
      this.#draft.absorb(draft)
    }
    let isInChain = false
    for (let index = 0; index < validEntries.length; index++) {
      const validated = validEntries[index]
      const { entry } = validated
      for (const parent of isInChain ? [] : entry.parents) {
        if (!this.#newHeads.delete(parent) && this.logStore.state.heads.has(parent)) this.#formerHeads.add(parent)
      }
      if (entry.kind === ACCESS) this.isPlain = false
      this.#added.set(entry.hash, validated)
      // In a chain each entry would become a head only to be replaced by the next.
      isInChain = index + 1 < validEntries.length && followsDirectly(validEntries[index + 1].entry, entry)
      if (!isInChain) this.#newHeads.set(entry.hash, validated)
      pending.validEntries.push(validated)
      pending.weight += weightOf(entry)
    }
    this.end += validEntries.length
  }
}
