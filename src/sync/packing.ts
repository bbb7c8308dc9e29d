import { FORMAT, LOCAL } from '../base/limits.js'
import type { Entry } from '../log/entry.js'
import { encodePack, weightOf } from '../log/pack.js'
import { covers, type Range, rangeAt, rangeFrom } from '../log/ranges.js'
import type { LogRecord } from '../log/record.js'
import { withoutSpareSignatures } from '../log/vouching.js'

/** A record of this size is passed on as it is: decoding it would cost more than its signature does. */
const LARGE_RECORD_ENTRIES = 64

/** Packs of the entries at the `wanted` positions. Small records are merged, which spares most of their signatures. */
export function packsOf(records: readonly LogRecord[], wanted: readonly Range[]): Uint8Array[] {
  const packs: Uint8Array[] = []
  let merged: Entry[] = []
  let bounds: number[] = []
  let weight = 0
  const flush = (): void => {
    if (merged.length > 0) packs.push(...encodeMerged(merged, bounds))
    merged = []
    bounds = []
    weight = 0
  }
  const chosen = records.filter(({ start, end }) => (rangeFrom(wanted, start)?.from ?? end) < end)
  for (const record of chosen) {
    const whole = covers(wanted, record.start, record.end)
    if (whole && (chosen.length === 1 || record.end - record.start >= LARGE_RECORD_ENTRIES)) {
      flush()
      packs.push(record.pack)
      continue
    }
    const entries = whole ? record.entries : record.entries.filter((_, index) => rangeAt(wanted, record.start + index))
    const added = entries.reduce((sum, entry) => sum + weightOf(entry), 0)
    if (merged.length + entries.length > LOCAL.mergedEntries || weight + added > LOCAL.mergedWeight) flush()
    bounds.push(merged.length)
    for (const entry of entries) merged.push(entry)
    weight += added
  }
  flush()
  return packs
}

/** `bounds` are where the records start, and so where the run may be cut if it needs too many signatures. */
function encodeMerged(entries: readonly Entry[], bounds: readonly number[]): Uint8Array[] {
  const lean = withoutSpareSignatures(entries)
  if (lean.filter(({ signature }) => signature).length <= FORMAT.packSignatures) return [encodePack(lean)]
  const half = bounds.length >> 1
  const cut = bounds[half]
  const later = bounds.slice(half).map((bound) => bound - cut)
  return [...encodeMerged(entries.slice(0, cut), bounds.slice(0, half)), ...encodeMerged(entries.slice(cut), later)]
}
