import { ANYONE } from '../../access/access-list.js'
import { type AccessEntry, isRuling } from '../../access/permissions.js'
import { covers, extend, type Range, rangeAt, union } from '../../base/containers/ranges.js'
import { LOCAL } from '../../base/limits.js'
import { ByteWriter, equalBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { IndexRow, StoredRecord } from '../../storage/storage.js'
import { INDEX_ROW_BYTES, writeIndexRow } from '../entry-index.js'
import type { Archive } from '../log-store.js'
import { LogRecord, outsideParents } from '../record.js'
import { LogState } from '../state.js'
import { review } from '../validation/void-scan.js'
import { type Findings, NO_WOUNDS, type Wounds } from './damage.js'

/**
 * The positions that a note of new wounds skips. Index rows may have outlived the last records,
 * and must never come to point at other entries.
 */
const GAP = 2 ** 32

export interface Survey {
  /** The state of what is intact, once `note` is stored. */
  state: LogState
  note: LogRecord
  /** Rows that were missing or wrong. */
  index: IndexRow[]
  /** Positions that this survey was the first to find unreadable. */
  lost: Range[]
}

export async function* pagesOf(archive: Archive, upTo: number): AsyncGenerator<StoredRecord[]> {
  for (let after = 0; after < upTo; ) {
    const range = { after, upTo, reverse: false, maxBytes: LOCAL.readBytes }
    const page = await archive.use((storage, log) => storage.read(log, range))
    yield page
    after = page.at(-1)?.end ?? upTo
  }
}

async function latestWounds(archive: Archive, end: number): Promise<Wounds> {
  let wounds = NO_WOUNDS
  for await (const page of pagesOf(archive, end)) {
    for (const stored of page) wounds = LogRecord.parse(archive.manifest.id, stored)?.wounds ?? wounds
  }
  return wounds
}

export async function wrongRows(archive: Archive, records: readonly LogRecord[]): Promise<IndexRow[]> {
  const rows = records.flatMap((record) => {
    const writer = new ByteWriter(record.entries.length * INDEX_ROW_BYTES)
    return record.entries.map(({ hash }, index) => writeIndexRow(writer, hash, record.placeAt(record.start + index)))
  })
  const keys = rows.map(({ key }) => key)
  const stored = await archive.use((storage, log) => storage.find(log, keys))
  return rows.filter(({ value }, index) => !stored[index] || !equalBytes(value, stored[index]))
}

/** Those whom the rulings that are out of reach may have revoked. */
function barredBy(missing: readonly AccessEntry[], { permissions }: LogState): PublicKey[] {
  return missing.flatMap(({ act }) => {
    if (act.op === 'revoke') return [act.subject]
    const undone = act.op === 'undo' ? permissions.find(act.target)?.act : undefined
    return undone?.op === 'grant' ? [undone.subject] : []
  })
}

/** Reads every record of a log, and works out what can still be used. */
export async function survey(archive: Archive, findings: Findings | undefined): Promise<Survey> {
  const [unsound, orphans] = [new Set(findings?.unsound), new Set(findings?.orphans)]
  const { id } = archive.manifest
  const known = archive.state
  const { end } = await archive.use((storage, log) => storage.summary(log))
  const before = known.end > 0 ? known.wounds : await latestWounds(archive, end)
  const state = new LogState(archive.manifest.access)
  const unusable = new Map(known.access.map((entry) => [entry.hash, entry]))
  const [aside, stranded, lost]: Range[][] = [[], [], []]
  const wanted = new Set<Hash>([...before.wanted, ...known.heads.keys(), ...(findings?.missing ?? [])])
  let index: IndexRow[] = []
  let { latestTime } = before
  let reached = 0

  const skipTo = (position: number): void => {
    if (!covers(before.aside, reached, position)) extend(lost, reached, position)
    extend(aside, reached, position)
    reached = position
  }
  const strand = (record: LogRecord): void => {
    const parents = outsideParents(record.entries)
    for (const [slot, position] of record.outside.entries()) {
      if (rangeAt(aside, position) && !rangeAt(stranded, position)) wanted.add(parents[slot])
    }
    for (const { time } of record.entries) latestTime = Math.max(latestTime, time)
    for (const entry of record.accessEntries()) unusable.set(entry.hash, entry)
    extend(stranded, record.start, record.end)
    extend(aside, record.start, record.end)
  }

  for await (const page of pagesOf(archive, end)) {
    const live: LogRecord[] = []
    for (const stored of page) {
      const wasStranded = rangeAt(before.stranded, stored.end - 1)
      if (rangeAt(before.aside, stored.end - 1) && !wasStranded) continue
      const record = LogRecord.parse(id, stored)
      if (!record || record.start < reached || unsound.has(record.end)) continue
      skipTo(record.start)
      if (record.wounds) extend(aside, record.start, record.end)
      else if (wasStranded || orphans.has(record.end) || record.outside.some((position) => rangeAt(aside, position)))
        strand(record)
      else {
        state.advance(record)
        state.learn(record.accessEntries())
        live.push(record)
      }
      reached = record.end
    }
    index = index.concat(await wrongRows(archive, live))
  }
  skipTo(Math.max(end, known.end))

  state.end = reached + GAP
  const intact = lost.length === 0 && before.wanted.length === 0 && orphans.size === 0
  for (const { hash } of state.access) unusable.delete(hash)
  const missing = [...unusable.values()]
  const barred = [...before.barred, ...barredBy(missing, state)].filter((key) => key !== ANYONE)
  state.wounds = {
    aside: union(aside, [{ from: end, to: state.end }]),
    stranded,
    wanted: intact ? [] : [...wanted],
    latestTime,
    hidden: intact ? [] : union(before.hidden, known.verdicts.void),
    barred: intact ? [] : [...new Set(barred)],
  }
  // Without their keys, the stranded entries of a private store could not be shown.
  state.learn(missing.filter((entry) => !isRuling(entry)))
  const { permissions } = state
  if (permissions.canVoid) {
    state.adopt(await review(archive.under(state), { permissions, added: [], revocations: [], whole: true }))
  }
  return { state, note: LogRecord.ofWounds(id, end, state.end, state.wounds), index, lost }
}
