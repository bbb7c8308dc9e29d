// The problem: a disk can corrupt or lose a record in the middle of a log. The log must still open and take writes, and
// show all that is intact. But it must not offer peers entries whose ancestors it cannot supply, and it must get the
// lost entries back if any peer has them.
//
// The scrub reads every record and builds a new state from the usable ones. Invariants:
// 1. No record is deleted or moved. Positions that hold no usable entry are quarantined, and reads skip them.
// 2. An intact record with a parent in quarantine is quarantined too, as stranded. Views still show stranded entries,
//    but the heads leave them out. So to a peer this replica only looks behind, and ordinary sync refills it.
// 3. Losing a revocation undoes nothing: void entries stay `hidden`, and the `possiblyRevoked` get no keys.
// 4. The result is appended as a damage record, so that a restart, or another process on the storage, finds it too.
// 5. No position is used twice. Entries that come back are appended at new positions.
//
// Recovery then ends in one of two ways:
// - reattach.ts: the lost entries arrive from a peer or a backup. The stranded entries are appended again unchanged,
//   and once all `missing` entries are back, a further damage record says that the log is whole.
// - backup/rewrite.ts: nobody has the lost entries. A repair gives them up, and signs copies of the stranded entries
//   on parents that exist. It can do so only for entries that this device wrote.
//
// Example: records A (positions 0-9), B (10-19) and C (20-29) form a chain, and B fails its checksum. Positions 10-29
// are quarantined, and 20-29 of them are stranded. A's last entry becomes the head. The last entries of B (C's parent)
// and of C (the former head) are noted as missing. When a peer has sent B again, C is reattached and the damage is over.

import { EMPTY_ACCESS_CLOCK } from '../../access/access-clock.js'
import { ANYONE } from '../../access/access-list.js'
import { type AccessEntry, isPermissionChange } from '../../access/permissions.js'
import { covers, extend, type Range, rangeAt, union, without } from '../../base/containers/ranges.js'
import { hasCode } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { ByteWriter, equalBytes, toBinary } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash, toHash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { IndexRow, LogSummary, StoredRecord } from '../../storage/storage.js'
import { INDEX_ROW_BYTES, indexKeyOf, readIndexRow, writeIndexRow } from '../entry-index.js'
import type { LogStore } from '../log-store.js'
import { LogRecord, outsideParents } from '../record.js'
import { LogState } from '../state.js'
import { loadCheckpoints } from '../validation/load-checkpoints.js'
import { loadRoster } from '../validation/load-roster.js'
import { scanForVoid } from '../validation/void-scan.js'
import { type DamageState, type Findings, NO_DAMAGE } from './damage.js'

/**
 * How many positions a scrub's damage record skips. If the last records of the log were lost, their index rows may
 * remain. Were those positions used again, the rows would point at the wrong entries.
 */
const GAP = 2 ** 32

export interface ScrubResult {
  /** The state of what is intact, once `damageRecord` is stored. */
  state: LogState
  damageRecord: LogRecord
  /** Index rows that were missing or wrong. */
  index: IndexRow[]
  /** Positions that this scrub was the first to find unreadable. */
  lost: Range[]
  /** Storage had lost the whole index, so `index` has every row. */
  completesIndex: boolean
}

/** The stored records up to position `upTo`, unchecked, and including the quarantined ones. */
export async function* pagesOf(logStore: LogStore, upTo: number): AsyncGenerator<StoredRecord[]> {
  for (let after = 0; after < upTo; ) {
    const range = { after, upTo, reverse: false, maxBytes: LOCAL.readBytes }
    const page = await logStore.use((storage, log) => storage.read(log, range))
    yield page
    after = page.at(-1)?.end ?? upTo
  }
}

async function latestDamage(logStore: LogStore, end: number): Promise<DamageState> {
  let damageState = NO_DAMAGE
  for await (const page of pagesOf(logStore, end)) {
    for (const stored of page) damageState = LogRecord.parse(logStore.manifest.id, stored)?.damageState ?? damageState
  }
  return damageState
}

/** Gives none if storage has lost the index. */
function storedRows(logStore: LogStore, keys: Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
  return logStore
    .use((storage, log) => storage.find(log, keys))
    .catch((error: unknown) => (hasCode(error, 'DAMAGED') ? [] : Promise.reject(error)))
}

/** The correct index rows for those entries of `records` whose stored row is missing or differs. */
export async function wrongRows(logStore: LogStore, records: readonly LogRecord[]): Promise<IndexRow[]> {
  const rows = records.flatMap((record) => {
    const writer = new ByteWriter(record.entries.length * INDEX_ROW_BYTES)
    return record.entries.map(({ hash }, index) => writeIndexRow(writer, hash, record.metaAt(record.start + index)))
  })
  const stored = await storedRows(
    logStore,
    rows.map(({ key }) => key),
  )
  return rows.filter(({ value }, index) => !stored[index] || !equalBytes(value, stored[index]))
}

/**
 * A damaged row whose entry is in quarantine has no correct value, and would fail every lookup, so that the entry could
 * never come back. Storage cannot delete a row. So each one that is not among the `corrected` is pointed at a
 * quarantined `position`, which lookups take to mean that the entry is not there.
 */
async function retiredRows(
  logStore: LogStore,
  hashes: Hash[],
  corrected: IndexRow[],
  position: number,
): Promise<IndexRow[]> {
  const stored = await storedRows(logStore, hashes.map(indexKeyOf))
  const correctedKeys = new Set(corrected.map(({ key }) => toBinary(key)))
  const meta = { position, depth: 0, time: 0, accessClock: EMPTY_ACCESS_CLOCK }
  return hashes
    .filter((hash, slot) => stored[slot] && !readIndexRow(hash, stored[slot]))
    .map((hash) => writeIndexRow(new ByteWriter(INDEX_ROW_BYTES), hash, meta))
    .filter(({ key }) => !correctedKeys.has(toBinary(key)))
}

/** The identities that lose a right by the lost or stranded revocations, removals and undos among `unusable`. */
function possiblyRevokedBy(unusable: readonly AccessEntry[], { permissions }: LogState): PublicKey[] {
  return unusable.flatMap(({ accessOp }) => {
    if (accessOp.op === 'revoke') return [accessOp.subject]
    if (accessOp.op === 'remove') return permissions.roster?.keysEndedBy(accessOp.body) ?? []
    const undone = accessOp.op === 'undo' ? permissions.find(accessOp.target)?.accessOp : undefined
    return undone?.op === 'grant' ? [undone.subject] : []
  })
}

/** Reads every record of a log, and works out what can still be used. */
export async function scrub(logStore: LogStore, findings: Findings | undefined): Promise<ScrubResult> {
  const [invalid, foundStranded] = [new Set(findings?.invalid), new Set(findings?.stranded)]
  const { id } = logStore.manifest
  const known = logStore.state
  const { end, salvaged }: LogSummary = await logStore.use((storage, log) => storage.summary(log))
  const before = known.end > 0 ? known.damageState : await latestDamage(logStore, end)
  const state = new LogState(logStore.manifest)
  const unusable = new Map(known.access.map((entry) => [entry.hash, entry]))
  const [quarantined, stranded, lost]: Range[][] = [[], [], []]
  const missing = new Set<Hash>([...before.missing, ...known.heads.keys(), ...(findings?.missing ?? [])])
  // If the saved state went with the last records, nothing else names what is missing.
  if (salvaged?.newest.length === HASH_BYTES && end > known.end) missing.add(toHash(salvaged.newest))
  let index: IndexRow[] = []
  let { latestTime } = before
  let reached = 0
  const damagedRows = [...logStore.damagedRows]

  // Stranded records are still read, so damage to one of them is a new loss.
  const unread = without(before.quarantined, before.stranded)
  const skipTo = (position: number): void => {
    if (!covers(unread, reached, position)) extend(lost, reached, position)
    extend(quarantined, reached, position)
    reached = position
  }
  const strand = (record: LogRecord): void => {
    const parents = outsideParents(record.entries)
    for (const [slot, position] of record.outside.entries()) {
      if (rangeAt(quarantined, position) && !rangeAt(stranded, position)) missing.add(parents[slot])
    }
    for (const { time } of record.entries) latestTime = Math.max(latestTime, time)
    for (const entry of record.accessEntries()) unusable.set(entry.hash, entry)
    extend(stranded, record.start, record.end)
    extend(quarantined, record.start, record.end)
  }

  for await (const page of pagesOf(logStore, end)) {
    const live: LogRecord[] = []
    for (const stored of page) {
      const wasStranded = rangeAt(before.stranded, stored.end - 1)
      if (rangeAt(before.quarantined, stored.end - 1) && !wasStranded) continue
      const record = LogRecord.parse(id, stored)
      if (!record || record.start < reached || invalid.has(record.end)) continue
      skipTo(record.start)
      if (record.entries.length === 0) extend(quarantined, record.start, record.end)
      else if (
        wasStranded ||
        foundStranded.has(record.end) ||
        record.outside.some((position) => rangeAt(quarantined, position))
      )
        strand(record)
      else {
        state.advance(record)
        state.learn(record.accessEntries())
        live.push(record)
      }
      reached = record.end
    }
    index = index.concat(await wrongRows(logStore, live))
  }
  skipTo(Math.max(end, known.end))
  if (damagedRows.length > 0) index = index.concat(await retiredRows(logStore, damagedRows, index, end))

  state.end = reached + GAP
  const intact = lost.length === 0 && before.missing.length === 0 && foundStranded.size === 0
  for (const { hash } of state.access) unusable.delete(hash)
  const unusableAccess = [...unusable.values()]
  if (state.permissions.hasRoster) await loadRoster()
  const possiblyRevoked = [...before.possiblyRevoked, ...possiblyRevokedBy(unusableAccess, state)].filter(
    (key) => key !== ANYONE,
  )
  state.damageState = {
    quarantined: union(quarantined, [{ from: end, to: state.end }]),
    stranded,
    missing: intact ? [] : [...missing],
    latestTime,
    hidden: intact ? [] : union(before.hidden, known.voidRanges.void),
    possiblyRevoked: intact ? [] : [...new Set(possiblyRevoked)],
  }
  // Without their keys, the stranded entries of a private store could not be shown.
  state.learn(unusableAccess.filter((entry) => !isPermissionChange(entry)))
  const { permissions } = state
  if (known.checkpoints || state.access.some(({ accessOp }) => accessOp.op === 'checkpoint'))
    state.adoptPruning(await (await loadCheckpoints()).resolveAnew(logStore.under(state), known.checkpoints))
  if (permissions.canVoid) {
    const input = { permissions, added: [], revocations: [], whole: true, final: state.checkpoints?.final ?? [] }
    state.adopt(await scanForVoid(logStore.under(state), input))
  }
  return {
    state,
    damageRecord: LogRecord.ofDamage(id, end, state.end, state.damageState),
    index,
    lost,
    completesIndex: salvaged !== undefined,
  }
}
