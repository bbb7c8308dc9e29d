// The problem: SQLite cannot repair a damaged database, and writing to one can spread the damage. One bad byte in the
// header or in an inner page hides everything beneath it.
//
// So on any sign of damage, every row that is still intact is copied to a new table, and the rest is worked out again:
// 1. Rows are recognised by their checksums alone. Free pages and the write-ahead log hold older versions of some,
//    so the most advanced one counts (see `isAhead`).
// 2. A log keeps its id, its serial and its end, also if its last records are gone. It never seems merely shorter.
// 3. Indexes are left behind, since an older version of one of their rows would look intact. Every log is marked
//    `needsScrub`. The scrub (log/recovery/scrub.ts) rebuilds the index, and reports the records that are missing.
//
// Example: a log's records end at 10, 20 and 30, and the page with the last two and the head is gone. The note of its
// end says 30. The new table has one record, and a head that ends at 30, so the scrub finds 10 to 29 missing.
import { ByteReader, equalBytes, NO_BYTES } from '../../codec/bytes.js'
import { type Catalog, type EndNotes, type LogEnd, nextIdIn } from './catalog.js'
import {
  CATALOG,
  emptyHead,
  FIRST_LOG,
  HEAD,
  type Jump,
  LABEL,
  LABEL_COPIES,
  type Label,
  putBytes,
  putHead,
  putLabel,
  putRecords,
  type RecordRow,
  readHead,
  readLabel,
  readRecords,
  readState,
  STATE,
  setState,
  UNDO_STATE,
} from './log-rows.js'
import { decodeRow, type RawRow, type Rows, SLOTS } from './rows.js'

/** Yields after each piece of work, so that the caller can let other work run. It gives the size of the piece. */
type Steps<Result> = Generator<number, Result>

/** Fills an empty table from what is left of a damaged one. Returns whether anything is known to be lost. */
export function* salvage(found: Iterable<RawRow>, target: Catalog, notes?: EndNotes): Steps<boolean> {
  const { rows, root } = target
  yield* copyIntactRows(found, target)
  const noted = new Map(notes?.all())
  for (const id of noted.keys()) root.nextId = Math.max(root.nextId, id + 1)
  root.lastSerial = notes?.lastSerial() ?? 0

  let hasLost = false
  const named = new Map<string, number>()
  const labels: Label[] = []
  for (let id = FIRST_LOG; id < root.nextId; id++) {
    const { label, isLost } = labelOf(rows, id, noted.get(id))
    labels[id] = label
    hasLost ||= isLost
    root.lastSerial = Math.max(root.lastSerial, label.serial)
    const rival = label.name === undefined ? undefined : named.get(label.name)
    if (label.name !== undefined && (!rival || labels[rival].serial < label.serial)) named.set(label.name, id)
  }
  for (let id = FIRST_LOG; id < root.nextId; id++) {
    const label = labels[id]
    if (label.name !== undefined && named.get(label.name) === id) {
      const note = noted.get(id)
      if (yield* salvageLog(rows, id, label, note?.serial === label.serial ? note : undefined)) hasLost = true
      target.addName(label.name, id)
    } else {
      rows.delete(id, 0, SLOTS)
      putLabel(rows, id, { serial: label.serial, name: undefined, manifest: undefined, nextFree: root.freeId })
      root.freeId = id
    }
  }
  target.putRoot()
  return hasLost
}

/**
 * After a rollback a log uses the same slots again. Newer rows are usually found first, but not if the write-ahead log is
 * an older copy. That shows when a head with an `undo` is overtaken, and then the records that were found later count.
 */
function* copyIntactRows(found: Iterable<RawRow>, { rows, root }: Catalog): Steps<void> {
  /** For each space that had an `undo`, the records that lost to a different one. */
  const rivals = new Map<number, Map<number, Uint8Array>>()
  const overtaken = new Set<number>()
  for (const row of found) {
    const { space, slot } = row
    const reader = decodeRow(row)
    yield reader?.buffer.length ?? 0
    if (reader && space === CATALOG && slot === HEAD) root.nextId = Math.max(root.nextId, nextIdIn(reader))
    if (!reader || (space !== LABEL_COPIES && (space < FIRST_LOG || slot > LABEL))) continue
    const [bytes, kept] = [reader.rest(), rows.getIfIntact(space, slot)?.rest()]
    const isRecord = space !== LABEL_COPIES && slot < HEAD
    if (kept && !isAhead(bytes, kept, isRecord)) {
      if (isRecord && !equalBytes(bytes, kept)) rivals.get(space)?.set(slot, bytes.slice())
      continue
    }
    putBytes(rows, space, slot, bytes)
    root.nextId = Math.max(root.nextId, (space === LABEL_COPIES ? slot : space) + 1)
    if (slot !== HEAD) continue
    if (readHead(new ByteReader(bytes)).undo) rivals.set(space, rivals.get(space) ?? new Map())
    else if (rivals.has(space)) overtaken.add(space)
  }
  for (const space of overtaken) for (const [slot, bytes] of rivals.get(space) ?? []) putBytes(rows, space, slot, bytes)
}

/** Whether a salvage has lost a log together with its name, so that no store can report the loss. */
export function hasLostNames({ rows, root }: Catalog): boolean {
  for (let id = FIRST_LOG; id < root.nextId; id++) if (readLabel(rows.get(id, LABEL)).serial === 0) return true
  return false
}

/**
 * Every row that is salvaged starts with a number that only rises: an end, or a label's serial. Of two records with one
 * end, the one that spans more is the merged one, or the group. Otherwise the version that was found first stays.
 */
function isAhead(bytes: Uint8Array, rival: Uint8Array, isRecord: boolean): boolean {
  const [own, other] = [new ByteReader(bytes), new ByteReader(rival)]
  const lead = own.varint() - other.varint()
  return lead > 0 || (lead === 0 && isRecord && own.varint() > other.varint())
}

/** The newest of the two copies of a label, or else what the note says. A lost manifest becomes an empty one. */
function labelOf(rows: Rows, id: number, note: LogEnd | undefined): { label: Label; isLost: boolean } {
  const copies = [rows.getIfIntact(id, LABEL), rows.getIfIntact(LABEL_COPIES, id)].flatMap((reader) =>
    reader ? [readLabel(reader)] : [],
  )
  const label = copies.at(copies[1]?.serial > copies[0]?.serial ? 1 : 0)
  if (!note || (label && label.serial > note.serial)) {
    return { label: label ?? { serial: 0, name: undefined, manifest: undefined, nextFree: 0 }, isLost: !label }
  }
  if (note.name === undefined) {
    return { label: { serial: note.serial, name: undefined, manifest: undefined, nextFree: 0 }, isLost: false }
  }
  // The rows are those of an earlier log, which was dropped in the commits that are lost.
  if (label && label.serial < note.serial) rows.delete(id, 0, SLOTS)
  const { serial, name, hasManifest } = note
  const kept = label?.serial === serial ? label : { serial, name, manifest: undefined, nextFree: 0 }
  return { label: { ...kept, manifest: kept.manifest ?? (hasManifest ? NO_BYTES : undefined) }, isLost: kept !== label }
}

/** Links the records that are left, and gives the log a head. Returns whether records are lost. */
function* salvageLog(rows: Rows, id: number, label: Label, note: LogEnd | undefined): Steps<boolean> {
  const headRow = rows.getIfIntact(id, HEAD)
  const old = headRow && readHead(headRow)
  // A note that has caught up with the head shows that the work was finished after all.
  const isOpen = old?.undo && !(note && note.end > old.undo.end && note.end >= old.end)
  const undo = isOpen ? old.undo : !old && note?.hasUndo ? { ...note, state: undefined } : undefined
  const saved = (undo ?? old)?.state
  const stateRow = typeof saved === 'object' ? undefined : rows.getIfIntact(id, undo ? UNDO_STATE : STATE)
  const state = typeof saved === 'object' ? saved : stateRow && readState(stateRow)
  const head = emptyHead()
  const jumps: Jump[] = []
  let hasLost = false
  let above: (RecordRow & { slot: number }) | undefined
  const linkTo = (end: number): void => {
    if (!above || above.previousEnd === end) return
    putRecords(rows, id, above.slot, { ...above, previousEnd: end })
    hasLost = true
  }
  for (const { slot, reader } of rows.scan(id, 0, HEAD, true)) {
    const record = readRecords(reader)
    // Older pages can still hold the small records that a merge or a group has replaced.
    if (record.end > (above?.previousEnd ?? undo?.end ?? Infinity)) {
      rows.delete(id, slot, slot + 1)
      continue
    }
    linkTo(record.end)
    if (above && above.end - above.slot !== record.end - slot) jumps.push({ end: above.end, slot: above.slot })
    if (!above) head.lastRecordEnd = record.end
    above = { ...record, slot }
    yield reader.buffer.length
  }
  linkTo(0)
  if (above && above.end !== above.slot) jumps.push({ end: above.end, slot: above.slot })
  head.jumps = jumps.reverse()
  head.end = head.lastRecordEnd
  head.groupedEnd = head.lastRecordEnd
  for (const known of [undo ?? old, note]) {
    if (known && known.end >= head.end) Object.assign(head, { end: known.end, newest: known.newest })
  }
  // Nothing says where the log ended. Its last records may be gone, so one position is left for the scrub to report.
  if (!old && !note) head.end++
  head.needsScrub = head.end > 0
  rows.delete(id, STATE, LABEL)
  setState(rows, id, head, STATE, state)
  putHead(rows, id, head)
  putLabel(rows, id, undo?.hasManifest === false ? { ...label, manifest: undefined } : label)
  return hasLost || head.end > head.lastRecordEnd
}
