// Finds the entries that damage has cut off from a log, and whether this device can rewrite them.

import { decodeAccessOp, type Subject } from '../access/ops.js'
import type { Role } from '../access/roles.js'
import { isStatementHeader } from '../access/roster/statement-entry.js'
import { type Range, rangeAt, union, without } from '../base/containers/ranges.js'
import type { Hash } from '../codec/cid.js'
import { keyToId } from '../crypto/backend.js'
import type { Identity } from '../crypto/identity/identity.js'
import { ACCESS, type Entry } from '../log/format/entry.js'
import { verifyPack } from '../log/format/signatures.js'
import type { Log } from '../log/log.js'
import { LogStore } from '../log/log-store.js'
import type { EntryRef } from '../log/record.js'
import { LogRecord } from '../log/record.js'
import { isDamaged } from '../log/recovery/damage.js'
import { pagesOf } from '../log/recovery/scrub.js'

export interface StrandedEntry extends EntryRef {
  entry: Entry
}

export interface Stranded {
  /** Those that count, in log order. */
  entries: StrandedEntry[]
  /** Nothing has gone from this device's disk: what the entries build on never got there, so no backup has it. */
  isDiskWhole: boolean
}

function byLogOrder({ entry: left }: StrandedEntry, { entry: right }: StrandedEntry): number {
  return left.time - right.time || left.depth - right.depth || (left.hash < right.hash ? -1 : 1)
}

/** What was quarantined since the log was last whole. */
interface Quarantine {
  records: LogRecord[]
  positions: Range[]
  hasCorruptRecord: boolean
}

/** A rewrite signs with this device's key, so a record whose own signatures are wrong must never be rewritten. */
function isGenuine({ entries }: LogRecord): Promise<boolean> {
  return verifyPack(entries).then(
    () => true,
    () => false,
  )
}

async function readQuarantine(log: Log): Promise<Quarantine> {
  const { state, manifest, storage } = log
  const found: { end: number; record: LogRecord | undefined }[] = []
  let positions = [...state.damageState.quarantined]
  for await (const page of pagesOf(new LogStore(storage, manifest, state), log.boundary())) {
    for (const stored of page.filter(({ end }) => rangeAt(state.damageState.quarantined, end - 1))) {
      const record = LogRecord.parse(manifest.id, stored)
      if (!record?.damageState) found.push({ end: stored.end, record })
      else {
        const settled = isDamaged(record.damageState) ? [] : record.damageState.quarantined
        positions = without(positions, union(settled, [{ from: record.start, to: record.end }]))
      }
    }
  }
  positions = union(positions, state.damageState.stranded)
  const recent = found.filter(({ end }) => rangeAt(positions, end - 1))
  const records: LogRecord[] = []
  for (const { record } of recent) if (record && (await isGenuine(record))) records.push(record)
  return { records, positions, hasCorruptRecord: records.length < recent.length }
}

export async function findStranded(log: Log): Promise<Stranded> {
  const { records, positions, hasCorruptRecord } = await readQuarantine(log)
  const byHash = new Map<Hash, StrandedEntry>()
  const named = new Set<Hash>()
  for (const record of records) {
    const metas = await log.locate(record.entries.map(({ hash }) => hash))
    for (const [index, entry] of record.entries.entries()) {
      const position = record.start + index
      for (const hash of [entry.hash, ...entry.parents]) named.add(hash)
      // A statement's entry cannot be written anew. An account copies it in again from its other logs.
      if (entry.kind === ACCESS && isStatementHeader(entry)) continue
      if (!metas[index] && !log.state.isVoid(position)) byHash.set(entry.hash, { entry, record, position })
    }
  }
  const gaps = without(positions, union(records.map(({ start, end }) => ({ from: start, to: end }))))
  const lostHeads = await log.locate(log.state.damageState.missing.filter((hash) => !named.has(hash)))
  // A gap means that the disk lost a record, unless the storage never does: then the commit was never stored.
  const hasGap = gaps.length > 0 || lostHeads.includes(undefined)
  const isDiskWhole = !hasCorruptRecord && (!hasGap || log.storage.neverLosesRecords === true)
  return { entries: [...byHash.values()].sort(byLogOrder), isDiskWhole }
}

/** Why the entries cannot be rewritten by these identities, as a sentence. */
export function obstacleTo({ entries }: Stranded, log: Log, identities: readonly Identity[]): string | undefined {
  const { permissions, state } = log
  for (const writer of new Set(entries.map(({ entry }) => entry.writer))) {
    const id = keyToId(writer)
    if (!identities.some((own) => own.id === id)) return `Some are by ${id}, so that device has what is missing`
    if (!permissions.holds(writer, 'write')) return `Identity ${id} may no longer write`
  }
  // A checkpoint names entries by their hashes, which copies would not have.
  const isPruning = ({ entry }: StrandedEntry): boolean =>
    entry.stub !== undefined || (entry.kind === ACCESS && decodeAccessOp(entry.payload)?.op === 'checkpoint')
  if (entries.some(isPruning))
    return 'They have been erased from or compacted. Refill the store from a peer or a backup'
  // A stranded revocation or undo is rewritten, but a lost one cannot be, and its subject would get access back.
  const removed = entries.flatMap(({ entry }) => {
    const accessOp = entry.kind === ACCESS ? decodeAccessOp(entry.payload) : undefined
    const about =
      accessOp?.op === 'undo' ? permissions.find(accessOp.target)?.accessOp : accessOp?.op === 'revoke' && accessOp
    return about && 'subject' in about ? [about.subject] : []
  })
  const revived = state.damageState.possiblyRevoked.find(
    (subject) => permissions.holds(subject, 'read') && !removed.includes(subject) && !isRevokedAgain(log, { subject }),
  )
  return revived && `The revocation of ${keyToId(revived)} is among what is lost. Revoke it again first`
}

/** Whether a revocation was made after the damage, of this role if one is given. */
export function isRevokedAgain(
  { permissions, state }: Log,
  { subject, role }: { subject: Subject; role?: Role },
): boolean {
  return permissions.permissionChanges.some(
    (permissionChange) =>
      permissionChange.accessOp.op === 'revoke' &&
      permissionChange.accessOp.subject === subject &&
      permissionChange.accessOp.role === (role ?? permissionChange.accessOp.role) &&
      permissionChange.time > state.damageState.latestTime &&
      permissions.inForce(permissionChange),
  )
}
