import { clipped, covers, type Range, rangeAt, rangeFrom } from '../../base/containers/ranges.js'
import { PlaitError } from '../../base/errors.js'
import { FORMAT, LOCAL } from '../../base/limits.js'
import { SYNC } from '../../base/sync-limits.js'
import { DATA, type Entry } from '../../log/format/entry.js'
import { encodePack, weightOf } from '../../log/format/pack.js'
import { withoutSpareSignatures } from '../../log/format/signatures.js'
import { asStub } from '../../log/format/stubs.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'

/** A record of this size is passed on as it is: decoding it would cost more than its signature does. */
const LARGE_RECORD_ENTRIES = 64

/** A pack, and the positions of its entries in order. */
export interface OutgoingPack {
  pack: Uint8Array
  positions: readonly Range[]
}

/** The wanted entries of one record. */
interface Part {
  entries: readonly Entry[]
  positions: readonly Range[]
}

const NONE: readonly Range[] = []

/** The positions whose payloads must not leave this replica. */
export const prunedIn = ({ state }: Pick<Log, 'state'>): readonly Range[] => state.checkpoints?.pruned ?? NONE

export interface Packing {
  /** The positions whose data entries go as stubs. */
  stubbed: readonly Range[]
  /** Set for an offer, since the receiver may want only some of its entries. */
  keepSignatures?: boolean
}

function entriesOf({ entries, start }: LogRecord, stubbed: readonly Range[]): readonly Entry[] {
  const isStubbed = ({ kind, payload }: Entry, at: number): unknown =>
    kind === DATA && payload.length > 0 && rangeAt(stubbed, start + at)
  return stubbed.length > 0 ? entries.map((entry, at) => (isStubbed(entry, at) ? asStub(entry) : entry)) : entries
}

/** For an offer, a pack that starts with one entry: the rest of its record, in which its signature lies. */
export async function packFrom(log: Log, position: number): Promise<Uint8Array> {
  const [record] = (await log.read(position, { maxBytes: 1 })).records
  if (!(record?.start <= position)) throw log.damage ?? new PlaitError('DAMAGED', 'An entry is missing from the log')
  return encodePack(entriesOf(record, prunedIn(log)).slice(position - record.start))
}

const isAsStored = (start: number, end: number, stubbed: readonly Range[]): boolean =>
  stubbed.length === 0 || (rangeFrom(stubbed, start)?.from ?? end) >= end

/** The receivers of a live write ask for the same packs, one right after the other. */
let latest: { first: LogRecord; last: LogRecord; count: number; packs: readonly OutgoingPack[] } | undefined

function forgetLatest(): void {
  latest = undefined
}

/**
 * Packs of the entries at the `wanted` positions. Small records are merged, and signatures that a later entry's
 * signature covers are dropped.
 */
export function outgoingPacksOf(
  records: readonly LogRecord[],
  wanted: readonly Range[],
  { stubbed, keepSignatures = false }: Packing,
): readonly OutgoingPack[] {
  const [first, last] = [records[0], records[records.length - 1]]
  const isShared =
    first && !keepSignatures && isAsStored(first.start, last.end, stubbed) && covers(wanted, first.start, last.end)
  if (!isShared) return packsOf(records, wanted, stubbed, keepSignatures)
  if (latest?.first !== first || latest.last !== last || latest.count !== records.length) {
    if (!latest) void Promise.resolve().then(forgetLatest)
    latest = { first, last, count: records.length, packs: packsOf(records, wanted, stubbed, false) }
  }
  return latest.packs
}

function packsOf(
  records: readonly LogRecord[],
  wanted: readonly Range[],
  stubbed: readonly Range[],
  keepSignatures: boolean,
): OutgoingPack[] {
  const outgoingPacks: OutgoingPack[] = []
  let parts: Part[] = []
  let count = 0
  let weight = 0
  const flush = (): void => {
    if (parts.length > 0) outgoingPacks.push(...merge(parts, keepSignatures))
    parts = []
    count = 0
    weight = 0
  }
  const chosen = records
    .map((record) => ({ record, positions: clipped(wanted, record.start, record.end) }))
    .filter(({ positions }) => positions.length > 0)
  for (const { record, positions } of chosen) {
    const whole = covers(positions, record.start, record.end)
    if (
      whole &&
      isAsStored(record.start, record.end, stubbed) &&
      (chosen.length === 1 || record.end - record.start >= LARGE_RECORD_ENTRIES)
    ) {
      flush()
      outgoingPacks.push({ pack: record.pack, positions })
      continue
    }
    const all = entriesOf(record, stubbed)
    const entries = whole ? all : all.filter((_, index) => rangeAt(positions, record.start + index))
    const added = entries.reduce((sum, entry) => sum + weightOf(entry), 0)
    if (count + entries.length > LOCAL.packEntries || weight + added > SYNC.mergedWeight) flush()
    parts.push({ entries, positions })
    count += entries.length
    weight += added
  }
  flush()
  return outgoingPacks
}

/**
 * Joins the parts into one pack. If that would have too many signatures, it halves the list of parts and tries again.
 */
function merge(parts: readonly Part[], keepSignatures: boolean): OutgoingPack[] {
  const all = parts.flatMap(({ entries }) => entries)
  const entries = keepSignatures ? all : withoutSpareSignatures(all)
  if (entries.filter(({ signature }) => signature).length <= FORMAT.packSignatures) {
    return [{ pack: encodePack(entries), positions: parts.flatMap(({ positions }) => positions) }]
  }
  const half = parts.length >> 1
  return [...merge(parts.slice(0, half), keepSignatures), ...merge(parts.slice(half), keepSignatures)]
}
