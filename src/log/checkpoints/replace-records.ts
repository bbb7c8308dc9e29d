// The two changes that are ever made to a stored entry: its payload becomes a stub, or a stub gets its payload.
//
// Each is one commit, which also appends a replacement record. So the compare-and-set on the log's end keeps two processes from
// rewriting the same records, the others hear of it as of any append, and a kill leaves either all of a step or none.
import { backend } from '#crypto'
import { EMPTY_ACCESS_CLOCK } from '../../access/access-clock.js'
import { nextTurn } from '../../base/async/yielding.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { clipped, extend, type Range, rangeAt, rangeFrom, without } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { FORMAT, LOCAL } from '../../base/limits.js'
import { lengthOf, NO_BYTES, ownBuffer } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { Replaced, StoredRecord } from '../../storage/storage.js'
import { DATA, type Entry } from '../format/entry.js'
import { weightOf } from '../format/pack.js'
import { withoutSpareSignatures } from '../format/signatures.js'
import { asStub } from '../format/stubs.js'
import type { Log } from '../log.js'
import { FROM_STORAGE, type LogWriter } from '../log-writer.js'
import { LogRecord, outsideParents } from '../record.js'
import { encodeState } from '../state.js'
import { NO_ACCESS_EFFECTS } from '../validation/access-effects.js'
import { hashOf } from './checkpoints.js'
import { readPruningNote, writePruningNote } from './pruning-note.js'

export function checkReplaces({ storage, manifest }: Log): void {
  if (storage.replace) return
  const message = `The storage of ${describe(manifest.name)} has no method \`replace\`, so it can neither remove a payload nor add one`
  throw new PlaitError('UNSUPPORTED', message)
}

const bytesOf = (records: readonly StoredRecord[]): number => lengthOf(records.map(({ bytes }) => bytes))

const weightOfAll = (entries: readonly Entry[]): number => entries.reduce((total, entry) => total + weightOf(entry), 0)

/** Resolves to false, with nothing changed, if another process has appended first. `freed` may be negative. */
async function commit(
  writer: LogWriter,
  replaced: Replaced,
  freed: number,
  filled: readonly Range[] = [],
): Promise<boolean> {
  const { logStore } = writer
  const { state, manifest } = logStore
  const bytes = Math.max(0, state.bytes - freed)
  const record = LogRecord.ofReplacement(manifest.id, state.end, { bytes, filled })
  const quarantined = state.damageState.quarantined.map((range) => ({ ...range }))
  extend(quarantined, record.start, record.end)
  const damageState = { ...state.damageState, quarantined }
  const after = { ...state, end: record.end, bytes, damageState, missing: without(state.missing, filled) }
  const own = ({ end, bytes }: StoredRecord): StoredRecord => ({ end, bytes: ownBuffer(bytes) })
  // The flush also makes the carriers durable before the payloads that they stand for are gone.
  const appended = {
    after: state.end,
    records: [own(record)],
    index: [],
    state: ownBuffer(encodeState(after)),
    fsync: true,
  }
  const isStored = await logStore.use(async (storage, log) =>
    storage.replace?.(log, appended, { after: replaced.after, records: replaced.records.map(own) }),
  )
  if (isStored) writer.advance([{ record, source: FROM_STORAGE }], NO_ACCESS_EFFECTS)
  else {
    await writer.catchUp()
    if (logStore.state.end === record.start)
      throw new PlaitError('STORAGE_FAILED', 'Storage refuses to replace records')
  }
  return isStored === true
}

/** One record of these consecutive ones, which hold only data entries. */
function merged(log: Hash, records: readonly LogRecord[], entries: readonly Entry[]): LogRecord {
  const positions = new Map(
    records.flatMap(({ entries, outside }) => outsideParents(entries).map((hash, at) => [hash, outside[at]] as const)),
  )
  const clocks = records.flatMap((record) => record.entries.map((_, at) => record.accessClockAt(record.start + at)))
  const validEntries = withoutSpareSignatures(entries).map((entry, at) => ({
    entry,
    position: records[0].start + at,
    accessClock: clocks[at],
    kept: EMPTY_ACCESS_CLOCK,
  }))
  return LogRecord.ofValidated(log, validEntries, (hash) => positions.get(hash) as number)
}

/** A signature and a record's own fields are several times the size of a stub, so small records become one. */
function withStubs(writer: LogWriter, records: readonly LogRecord[], pruned: readonly Range[]): LogRecord[] {
  const { state, manifest } = writer.logStore
  const rewritten: LogRecord[] = []
  let [group, entries, weight]: [LogRecord[], Entry[], number] = [[], [], 0]
  const flush = (): void => {
    if (group.length > 1) rewritten.push(merged(manifest.id, group, entries))
    else if (group.length > 0) rewritten.push(LogRecord.startingWith(group[0], entries))
    ;[group, entries, weight] = [[], [], 0]
  }
  for (const record of records) {
    const own = record.entries.map((entry, at) => (rangeAt(pruned, record.start + at) ? asStub(entry) : entry))
    // Which void entries are sent depends on where the signatures are.
    const isApart =
      own.some(({ kind }) => kind !== DATA) || clipped(state.voidRanges.void, record.start, record.end).length > 0
    if (isApart || entries.length + own.length > LOCAL.packEntries || weight + weightOfAll(own) > FORMAT.packWeight)
      flush()
    group.push(record)
    entries.push(...own)
    weight += weightOfAll(own)
    if (isApart) flush()
  }
  flush()
  return rewritten
}

/** Prunes some records from position `from` on, and gives the position to go on from. */
async function pruneSome(writer: LogWriter, wanted: readonly Range[], from: number): Promise<number> {
  const { logStore } = writer
  const { state } = logStore
  const maxBytes = CHECKPOINTS.replacedBytes + state.savedCheckpoints.length
  const page = await logStore.read(from, { maxBytes })
  const pruned = clipped(wanted, from, page.next)
  const hasPayload = ({ entries, start }: LogRecord): boolean =>
    entries.some(({ stub }, at) => !stub && rangeAt(pruned, start + at))
  const rest = page.records.slice(Math.max(0, page.records.findIndex(hasPayload)))
  const gap = rest.findIndex(({ start }, at) => at > 0 && start !== rest[at - 1].end)
  const consecutive = gap < 0 ? rest : rest.slice(0, gap)
  const old = consecutive.slice(0, consecutive.findLastIndex(hasPayload) + 1)
  if (old.length === 0) return page.next
  const records = withStubs(writer, old, pruned)
  const isStored = await commit(writer, { after: old[0].start, records }, bytesOf(old) - bytesOf(records))
  return isStored ? records[records.length - 1].end : from
}

/**
 * Turns the entries at these positions into stubs, in steps between which the log takes other work. It stops once the log has
 * left `epoch`, since their checkpoint may then have fallen.
 */
export async function prunePayloads(log: Log, wanted: readonly Range[], epoch: number): Promise<void> {
  checkReplaces(log)
  for (let reached = 0, range = wanted.at(0); range; range = rangeFrom(wanted, reached)) {
    const from = Math.max(range.from, reached)
    reached = await log.alone(async (writer) => (log.epoch === epoch ? pruneSome(writer, wanted, from) : Infinity))
    await nextTurn()
  }
}

/** Empties the records that damage has put aside, once it is over. Nothing reads them, but they may hold erased values. */
export async function clearQuarantine(log: Log): Promise<void> {
  const clearNext = async (writer: LogWriter, after: number): Promise<number> => {
    const { logStore } = writer
    const { damageState, isDamaged } = logStore.state
    const range = isDamaged ? undefined : rangeFrom(damageState.quarantined, after)
    if (!range) return Infinity
    const from = Math.max(range.from, after)
    const wanted = { after: from, upTo: range.to, reverse: false, maxBytes: CHECKPOINTS.replacedBytes }
    const page = await logStore.use((storage, cid) => storage.read(cid, wanted))
    const mayHoldEntries = (stored: StoredRecord): boolean =>
      stored.bytes.length > 0 && LogRecord.parse(logStore.manifest.id, stored)?.pack.length !== 0
    if (!page.some(mayHoldEntries)) return page.at(-1)?.end ?? range.to
    const records = page.map((stored) => (mayHoldEntries(stored) ? { end: stored.end, bytes: NO_BYTES } : stored))
    return (await commit(writer, { after: from, records }, 0)) ? records[records.length - 1].end : from
  }
  for (let reached = 0; reached < Infinity; ) reached = await log.alone((writer) => clearNext(writer, reached))
}

/** Fills the records that hold the first of `payloads`, and takes out of it all that need no further look. */
async function fillSome(writer: LogWriter, payloads: Map<number, Uint8Array>): Promise<void> {
  const { logStore } = writer
  const [first] = payloads.keys()
  const page = await logStore.read(first, { maxBytes: CHECKPOINTS.replacedBytes })
  const [old, records, filled]: [LogRecord[], LogRecord[], Range[]] = [[], [], []]
  for (const record of page.records) {
    const isWanted = record.entries.some((_, at) => payloads.has(record.start + at))
    if (!isWanted || (old.length > 0 && old[old.length - 1].end !== record.start)) break
    const entries = record.entries.map((entry, at) => {
      const position = record.start + at
      const payload = rangeAt(logStore.state.missing, position) && payloads.get(position)
      if (!payload || backend.sha256(payload) !== entry.stub?.digest) return entry
      extend(filled, position, position + 1)
      return { ...entry, payload, stub: undefined }
    })
    // Whoever sent the stubs lied about their sizes. The record counts as damaged, so that it is sent again whole.
    if (weightOfAll(entries) > FORMAT.packWeight)
      return writer.quarantineDamage(true, { invalid: [record.end], stranded: [], missing: [] })
    old.push(record)
    records.push(LogRecord.startingWith(record, entries))
  }
  const isDone =
    filled.length === 0 ||
    (await commit(writer, { after: old[0].start, records }, bytesOf(old) - bytesOf(records), filled))
  const end = old.at(-1)?.end ?? first + 1
  for (const position of isDone ? payloads.keys() : []) if (position < end) payloads.delete(position)
}

/** A checkpoint whose payloads come back must be pruned anew if it stands again, also where no pruner has seen it fall. */
async function forgetFallen({ storage, manifest, state }: Log): Promise<void> {
  const fallen = state.checkpoints?.all.filter(({ stands }) => !stands) ?? []
  const note = fallen.length > 0 ? await readPruningNote(storage, manifest.cid) : undefined
  if (note && fallen.filter((checkpoint) => note.delete(hashOf(checkpoint))).length > 0)
    await writePruningNote(storage, manifest.cid, note)
}

/** Gives missing stubs their payloads, by position. A payload that is not missing, or has another hash, is passed over. */
export async function fillPayloads(log: Log, given: ReadonlyMap<number, Uint8Array>): Promise<void> {
  const payloads = new Map([...given].sort(([one], [other]) => one - other))
  if (payloads.size === 0) return
  checkReplaces(log)
  await forgetFallen(log)
  while (payloads.size > 0) await log.alone((writer) => fillSome(writer, payloads))
}
