import { backend } from '#crypto'
import { decodeValidAccessOp, encodeAccessOp } from '../access/ops.js'
import { type AccessEntry, type AccessOrigin, isPermissionChange, Permissions } from '../access/permissions.js'
import { extend, includes, type Range, rangeAt, sizeOf, union, without } from '../base/containers/ranges.js'
import { tooNew } from '../base/errors.js'
import { type ByteReader, ByteWriter, NO_BYTES } from '../codec/bytes.js'
import { HASH_BYTES, type Hash, readHash } from '../codec/cid.js'
import { type PublicKey, readPublicKey } from '../crypto/backend.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import type { Checkpoints } from './checkpoints/checkpoints.js'
import { type EntryMeta, readMeta, writeMeta } from './entry-index.js'
import { hasStubs } from './format/pack.js'
import type { LogRecord } from './record.js'
import { type DamageState, isDamaged, NO_DAMAGE, readDamage, writeDamage } from './recovery/damage.js'
import { NOTHING_VOID, VOID_LISTS, type VoidRanges, voidRangesFrom } from './validation/void-ranges.js'

const STATE_VERSION = 1
/** The version of a state that has checkpoints or missing payloads. */
const WITH_PRUNING = 2

export interface StateFields {
  readonly end: number
  readonly bytes: number
  readonly heads: Iterable<[Hash, EntryMeta]>
  readonly damageState: DamageState
  readonly voidRanges: VoidRanges
  readonly access: readonly AccessEntry[]
  readonly missing: readonly Range[]
  readonly savedCheckpoints: Uint8Array
}

/** `missing` with the stubs of some later records. */
export function withStubsOf(missing: readonly Range[], records: readonly LogRecord[]): readonly Range[] {
  const stubs: Range[] = []
  for (const { pack, entries, start } of records) {
    for (const [at, { stub }] of hasStubs(pack) ? entries.entries() : [])
      if (stub) extend(stubs, start + at, start + at + 1)
  }
  return stubs.length > 0 ? union(missing, stubs) : missing
}

/** A small state is saved with every commit, which must not encode its access entries again each time. */
const encoded = new WeakMap<AccessEntry, Uint8Array>()

function encodeAccessEntry(entry: AccessEntry): Uint8Array {
  let bytes = encoded.get(entry)
  if (!bytes) {
    const writer = new ByteWriter().binary(entry.hash).binary(entry.writer).varint(entry.time).varint(entry.position)
    bytes = writer.ranges(entry.accessClock).ranges(entry.kept).block(encodeAccessOp(entry.accessOp)).copy()
    encoded.set(entry, bytes)
  }
  return bytes
}

function readAccessEntry(reader: ByteReader): AccessEntry {
  return {
    hash: readHash(reader),
    writer: readPublicKey(reader),
    time: reader.varint(),
    position: reader.varint(),
    accessClock: reader.ranges(),
    kept: reader.ranges(),
    accessOp: decodeValidAccessOp(reader.block('an access entry', Infinity)),
  }
}

export function encodeState(fields: StateFields): Uint8Array {
  const { end, bytes, heads, damageState, voidRanges, access, missing, savedCheckpoints } = fields
  const hasPruning = missing.length + savedCheckpoints.length > 0
  return withChecksum(96, (writer) => {
    writer
      .byte(hasPruning ? WITH_PRUNING : STATE_VERSION)
      .varint(end)
      .varint(bytes)
    writer.list([...heads], ([hash, meta]) => writeMeta(writer.binary(hash), meta))
    writeDamage(writer, damageState)
    for (const name of VOID_LISTS) writer.ranges(voidRanges[name])
    writer.list(access, (entry) => writer.bytes(encodeAccessEntry(entry)))
    if (hasPruning) writer.ranges(missing).bytes(savedCheckpoints)
  })
}

/** What the records of a log add up to. It can always be worked out again from them. */
export class LogState implements StateFields {
  /** Set once that code has loaded. See `loadCheckpoints`. */
  static decodeCheckpoints: ((saved: Uint8Array) => Checkpoints) | undefined
  /** The position that the next entry takes. */
  end = 0
  /** The size of the records that are in use. */
  bytes = 0
  damageState: DamageState = NO_DAMAGE
  voidRanges: VoidRanges = NOTHING_VOID
  /** The entries that count and have no descendant that counts. */
  readonly heads = new Map<Hash, EntryMeta>()
  /** Every access entry, void or not. After damage it also has the lost ones that hold keys. */
  readonly access: AccessEntry[] = []
  readonly permissions: Permissions
  /** The stubs that no standing checkpoint prunes. */
  missing: readonly Range[] = []
  /** Empty unless the log has a checkpoint, standing or not. */
  savedCheckpoints: Uint8Array = NO_BYTES
  #digest: Hash | undefined

  constructor(manifest: AccessOrigin) {
    this.permissions = Permissions.of(manifest)
  }

  /** Gives nothing for a damaged state. */
  static decode(manifest: AccessOrigin, bytes: Uint8Array): LogState | undefined {
    const reader = readChecked(bytes)
    if (!reader) return undefined
    const version = reader.byte()
    if (version !== STATE_VERSION && version !== WITH_PRUNING) throw tooNew('This store')
    const state = new LogState(manifest)
    state.end = reader.varint()
    state.bytes = reader.varint()
    reader.list('heads', Infinity, () => state.heads.set(readHash(reader), readMeta(reader)))
    state.damageState = readDamage(reader)
    state.voidRanges = voidRangesFrom(() => reader.ranges())
    state.learn(reader.list('access entries', Infinity, () => readAccessEntry(reader)))
    if (version === STATE_VERSION) return state
    state.missing = reader.ranges()
    state.savedCheckpoints = reader.rest().slice()
    return state
  }

  get checkpoints(): Checkpoints | undefined {
    const saved = this.savedCheckpoints
    return saved.length > 0 ? (LogState.decodeCheckpoints as (saved: Uint8Array) => Checkpoints)(saved) : undefined
  }

  /** An entry that counts is missing its payload. */
  get lacksPayloads(): boolean {
    return !includes(this.voidRanges.void, this.missing)
  }

  /** How many entries the log has. */
  get count(): number {
    return this.countBefore(this.end)
  }

  /** How many entries can be reached from the heads. */
  get reachableCount(): number {
    return this.count - sizeOf(this.voidRanges.unreachable)
  }

  /** Equal on two replicas exactly when the same entries count on both. */
  get digest(): Hash {
    if (this.#digest === undefined) {
      const writer = new ByteWriter(this.heads.size * HASH_BYTES)
      for (const hash of this.sortedHeads()) writer.binary(hash)
      this.#digest = backend.sha256(writer.view())
    }
    return this.#digest
  }

  countBefore(position: number): number {
    return position - sizeOf(this.damageState.quarantined, position)
  }

  /** Whether views must leave an entry out. */
  isVoid(position: number): boolean {
    return (rangeAt(this.voidRanges.void, position) ?? rangeAt(this.damageState.hidden, position)) !== undefined
  }

  isReachableVoid(position: number): boolean {
    return rangeAt(this.voidRanges.void, position) !== undefined && !rangeAt(this.voidRanges.unreachable, position)
  }

  // The rest of the code learns of damage (see recovery/scrub.ts) only through these questions, and `isVoid`.

  /** Entries are lost, and no peer or repair has made up for them yet. */
  get isDamaged(): boolean {
    return isDamaged(this.damageState)
  }

  /** Views show entries that cannot be sent to peers, because an ancestor is lost. */
  get hasStranded(): boolean {
    return this.damageState.stranded.length > 0
  }

  /** The earliest time for a new entry, whatever its parents. It must win over the stranded entries that it follows. */
  get earliestNewTime(): number {
    return this.hasStranded ? this.damageState.latestTime + 1 : 0
  }

  isStranded(position: number): boolean {
    return rangeAt(this.damageState.stranded, position) !== undefined
  }

  isQuarantined(position: number): boolean {
    return rangeAt(this.damageState.quarantined, position) !== undefined
  }

  /** Whether every peer that syncs with this replica is sure to get the entry. */
  reachesPeers(position: number): boolean {
    return !rangeAt(this.voidRanges.unreachable, position) && !this.isQuarantined(position)
  }

  /** False for a member that a lost entry may have revoked. */
  mayReceiveKeys(member: PublicKey): boolean {
    return !this.damageState.possiblyRevoked.includes(member)
  }

  sortedHeads(): Hash[] {
    return [...this.heads.keys()].sort()
  }

  /** Adds a record as if all its entries count. If any may be void, call `adopt` next with the void scan's result. */
  advance(record: LogRecord): void {
    const { entries, start, replacement } = record
    for (let index = 0; index < entries.length; index++) {
      const { hash, parents } = entries[index]
      for (const parent of parents) this.heads.delete(parent)
      // In a chain each entry would be added only to be removed by the next.
      if (entries[index + 1]?.parents[0] !== hash) this.heads.set(hash, record.metaAt(start + index))
    }
    this.end = record.end
    this.bytes = replacement?.bytes ?? this.bytes + record.bytes.length
    this.#digest = undefined
    if (hasStubs(record.pack)) this.missing = withStubsOf(this.missing, [record])
    if (!replacement) return
    const quarantined = union(this.damageState.quarantined, [{ from: start, to: record.end }])
    this.damageState = { ...this.damageState, quarantined }
    this.missing = without(this.missing, replacement.filled)
  }

  learn(access: readonly AccessEntry[]): void {
    for (const entry of access) {
      this.access.push(entry)
      if (isPermissionChange(entry)) this.permissions.add(entry)
    }
  }

  adoptPruning({ missing, savedCheckpoints }: Pick<StateFields, 'missing' | 'savedCheckpoints'>): void {
    this.missing = missing
    this.savedCheckpoints = savedCheckpoints
  }

  adopt({ voidRanges, heads }: Pick<StateFields, 'voidRanges' | 'heads'>): void {
    this.voidRanges = voidRanges
    this.heads.clear()
    for (const [hash, meta] of heads) this.heads.set(hash, meta)
    this.#digest = undefined
  }
}
