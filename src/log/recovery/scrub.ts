import { ANYONE } from '../../access/access-list.js'
import { type AccessEntry, isPermissionChange } from '../../access/permissions.js'
import { covers, extend, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import { LOCAL } from '../../base/limits.js'
import { ByteWriter, equalBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { IndexRow, StoredRecord } from '../../storage/storage.js'
import { INDEX_ROW_BYTES, writeIndexRow } from '../entry-index.js'
import type { LogStore } from '../log-store.js'
import { LogRecord, outsideParents } from '../record.js'
import { LogState } from '../state.js'
import { scanForVoid } from '../validation/void-scan.js'
import { type DamageState, type Findings, NO_DAMAGE } from './damage.js'

/**
 * The positions that a note of new wounds skips. Index rows may have outlived the last records,
 * and must never come to point at other entries.
 */
const GAP = 2 ** 32

export interface ScrubResult {
  /** The state of what is intact, once `note` is stored. */
  state: LogState
  note: LogRecord
  /** Rows that were missing or wrong. */
  index: IndexRow[]
  /** Positions that this survey was the first to find unreadable. */
  lost: Range[]
}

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

export async function wrongRows(logStore: LogStore, records: readonly LogRecord[]): Promise<IndexRow[]> {
  const rows = records.flatMap((record) => {
    const writer = new ByteWriter(record.entries.length * INDEX_ROW_BYTES)
    return record.entries.map(({ hash }, index) => writeIndexRow(writer, hash, record.metaAt(record.start + index)))
  })
  const keys = rows.map(({ key }) => key)
  const stored = await logStore.use((storage, log) => storage.find(log, keys))
  return rows.filter(({ value }, index) => !stored[index] || !equalBytes(value, stored[index]))
}

/** Those whom the rulings that are out of reach may have revoked. */
function possiblyRevokedBy(missing: readonly AccessEntry[], { permissions }: LogState): PublicKey[] {
  return missing.flatMap(({ accessOp }) => {
    if (accessOp.op === 'revoke') return [accessOp.subject]
    const undone = accessOp.op === 'undo' ? permissions.find(accessOp.target)?.accessOp : undefined
    return undone?.op === 'grant' ? [undone.subject] : []
  })
}

/** Reads every record of a log, and works out what can still be used. */
export async function scrub(logStore: LogStore, findings: Findings | undefined): Promise<ScrubResult> {
  const [unsound, orphans] = [new Set(findings?.unsound), new Set(findings?.orphans)]
  const { id } = logStore.manifest
  const known = logStore.state
  const { end } = await logStore.use((storage, log) => storage.summary(log))
  const before = known.end > 0 ? known.damageState : await latestDamage(logStore, end)
  const state = new LogState(logStore.manifest.access)
  const unusable = new Map(known.access.map((entry) => [entry.hash, entry]))
  const [quarantined, stranded, lost]: Range[][] = [[], [], []]
  const wanted = new Set<Hash>([...before.wanted, ...known.heads.keys(), ...(findings?.missing ?? [])])
  let index: IndexRow[] = []
  let { latestTime } = before
  let reached = 0

  const skipTo = (position: number): void => {
    if (!covers(before.quarantined, reached, position)) extend(lost, reached, position)
    extend(quarantined, reached, position)
    reached = position
  }
  const strand = (record: LogRecord): void => {
    const parents = outsideParents(record.entries)
    for (const [slot, position] of record.outside.entries()) {
      if (rangeAt(quarantined, position) && !rangeAt(stranded, position)) wanted.add(parents[slot])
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
      if (!record || record.start < reached || unsound.has(record.end)) continue
      skipTo(record.start)
      if (record.damageState) extend(quarantined, record.start, record.end)
      else if (
        wasStranded ||
        orphans.has(record.end) ||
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

  state.end = reached + GAP
  const intact = lost.length === 0 && before.wanted.length === 0 && orphans.size === 0
  for (const { hash } of state.access) unusable.delete(hash)
  const missing = [...unusable.values()]
  const possiblyRevoked = [...before.possiblyRevoked, ...possiblyRevokedBy(missing, state)].filter(
    (key) => key !== ANYONE,
  )
  state.damageState = {
    quarantined: union(quarantined, [{ from: end, to: state.end }]),
    stranded,
    wanted: intact ? [] : [...wanted],
    latestTime,
    hidden: intact ? [] : union(before.hidden, known.voidRanges.void),
    possiblyRevoked: intact ? [] : [...new Set(possiblyRevoked)],
  }
  // Without their keys, the stranded entries of a private store could not be shown.
  state.learn(missing.filter((entry) => !isPermissionChange(entry)))
  const { permissions } = state
  if (permissions.canVoid) {
    state.adopt(await scanForVoid(logStore.under(state), { permissions, added: [], revocations: [], whole: true }))
  }
  return { state, note: LogRecord.ofDamage(id, end, state.end, state.damageState), index, lost }
}
