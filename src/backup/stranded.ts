// Finds the entries that damage has cut off from a log, and whether this device can write them anew.
import { decodeAct, type Subject } from '../access/ops.js'
import type { Role } from '../access/roles.js'
import { type Range, rangeAt, union, without } from '../base/containers/ranges.js'
import { binaryToHex } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import type { Spot } from '../log/cursor.js'
import { ACCESS, type Entry } from '../log/format/entry.js'
import { verifyPack } from '../log/format/signatures.js'
import type { Log } from '../log/log.js'
import { Archive } from '../log/log-store.js'
import { LogRecord } from '../log/record.js'
import { isWounded } from '../log/recovery/damage.js'
import { pagesOf } from '../log/recovery/scrub.js'

export interface StrandedEntry extends Spot {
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

/** What was set aside since the log was last whole. */
interface SetAside {
  records: LogRecord[]
  positions: Range[]
  hasCorruptRecord: boolean
}

/** Signing them anew must not make entries genuine that never were. */
function isGenuine({ entries }: LogRecord): Promise<boolean> {
  return verifyPack(entries).then(
    () => true,
    () => false,
  )
}

async function setAside(log: Log): Promise<SetAside> {
  const { state, manifest, storage } = log
  const found: { end: number; record: LogRecord | undefined }[] = []
  let positions = [...state.wounds.aside]
  for await (const page of pagesOf(new Archive(storage, manifest, state), log.boundary())) {
    for (const stored of page.filter(({ end }) => rangeAt(state.wounds.aside, end - 1))) {
      const record = LogRecord.parse(manifest.id, stored)
      if (!record?.wounds) found.push({ end: stored.end, record })
      else {
        const settled = isWounded(record.wounds) ? [] : record.wounds.aside
        positions = without(positions, union(settled, [{ from: record.start, to: record.end }]))
      }
    }
  }
  positions = union(positions, state.wounds.stranded)
  const recent = found.filter(({ end }) => rangeAt(positions, end - 1))
  const records: LogRecord[] = []
  for (const { record } of recent) if (record && (await isGenuine(record))) records.push(record)
  return { records, positions, hasCorruptRecord: records.length < recent.length }
}

export async function findStranded(log: Log): Promise<Stranded> {
  const { records, positions, hasCorruptRecord } = await setAside(log)
  const byHash = new Map<Hash, StrandedEntry>()
  const named = new Set<Hash>()
  for (const record of records) {
    const places = await log.locate(record.entries.map(({ hash }) => hash))
    for (const [index, entry] of record.entries.entries()) {
      const position = record.start + index
      for (const hash of [entry.hash, ...entry.parents]) named.add(hash)
      if (!places[index] && !log.state.isVoid(position)) byHash.set(entry.hash, { entry, record, position })
    }
  }
  const gaps = without(positions, union(records.map(({ start, end }) => ({ from: start, to: end }))))
  const lostHeads = await log.locate(log.state.wounds.wanted.filter((hash) => !named.has(hash)))
  // IndexedDB does not lose single rows. Its gaps are commits of racing tabs, which Firefox dropped and called stored.
  const mayLoseRows = log.storage.indexedDbName === undefined
  const isDiskWhole = !hasCorruptRecord && !(mayLoseRows && (gaps.length > 0 || lostHeads.includes(undefined)))
  return { entries: [...byHash.values()].sort(byLogOrder), isDiskWhole }
}

/** Why the entries cannot be written anew by these keys, as a sentence. */
export function obstacleTo({ entries }: Stranded, log: Log, keys: readonly PublicKey[]): string | undefined {
  const { permissions, state } = log
  for (const writer of new Set(entries.map(({ entry }) => entry.writer))) {
    if (!keys.includes(writer)) return `Some are by ${binaryToHex(writer)}, so that device has what is missing`
    if (!permissions.holds(writer, 'write')) return `Identity ${binaryToHex(writer)} may no longer write`
  }
  // Stranded rulings are written anew, but a lost one cannot be.
  const removed = entries.flatMap(({ entry }) => {
    const act = entry.kind === ACCESS ? decodeAct(entry.payload) : undefined
    const about = act?.op === 'undo' ? permissions.find(act.target)?.act : act?.op === 'revoke' && act
    return about && 'subject' in about ? [about.subject] : []
  })
  const revived = state.wounds.barred.find(
    (subject) => permissions.holds(subject, 'read') && !removed.includes(subject) && !isRevokedAgain(log, { subject }),
  )
  return revived && `The revocation of ${binaryToHex(revived)} is among what is lost. Revoke it again first`
}

/** Whether a revocation was made after the damage, of this role if one is given. */
export function isRevokedAgain(
  { permissions, state }: Log,
  { subject, role }: { subject: Subject; role?: Role },
): boolean {
  return permissions.rulings.some(
    (ruling) =>
      ruling.act.op === 'revoke' &&
      ruling.act.subject === subject &&
      ruling.act.role === (role ?? ruling.act.role) &&
      ruling.time > state.wounds.latestTime &&
      permissions.inForce(ruling),
  )
}
