import { clipped, covers, type Range, rangeAt } from '../../base/containers/ranges.js'
import { FORMAT, LOCAL } from '../../base/limits.js'
import { SYNC } from '../../base/sync-limits.js'
import type { Entry } from '../../log/format/entry.js'
import { encodePack, weightOf } from '../../log/format/pack.js'
import { withoutSpareSignatures } from '../../log/format/signatures.js'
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

/**
 * Packs of the entries at the `wanted` positions. Small records are merged, and signatures that a later entry's
 * signature covers are dropped. An offer sets `keepSignatures`, since the receiver may want only some of its entries.
 */
export function outgoingPacksOf(
  records: readonly LogRecord[],
  wanted: readonly Range[],
  keepSignatures = false,
): OutgoingPack[] {
  // A live write comes this way once for every receiver, so it is spared the allocations below.
  if (records.length === 1) {
    const [{ start, end, pack }] = records
    if (covers(wanted, start, end)) return [{ pack, positions: [{ from: start, to: end }] }]
  }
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
    if (whole && (chosen.length === 1 || record.end - record.start >= LARGE_RECORD_ENTRIES)) {
      flush()
      outgoingPacks.push({ pack: record.pack, positions })
      continue
    }
    const entries = whole
      ? record.entries
      : record.entries.filter((_, index) => rangeAt(positions, record.start + index))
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
