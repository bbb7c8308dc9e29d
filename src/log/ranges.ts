import { firstPassing } from '../base/collections.js'

/** The positions with `from <= position < to`. Lists of ranges are ascending and never touch. */
export interface Range {
  from: number
  to: number
}

/** The first range that ends beyond `position`. */
export function rangeFrom(ranges: readonly Range[], position: number): Range | undefined {
  return ranges[firstPassing(ranges.length, (index) => ranges[index].to > position)]
}

export function rangeAt(ranges: readonly Range[], position: number): Range | undefined {
  const range = rangeFrom(ranges, position)
  return range && range.from <= position ? range : undefined
}

export function covers(ranges: readonly Range[], from: number, to: number): boolean {
  return from >= to || (rangeAt(ranges, from)?.to ?? from) >= to
}

/** Adds a range that starts no earlier than the last one does. */
export function extend(ranges: Range[], from: number, to: number): void {
  const last = ranges.at(-1)
  if (last && last.to >= from) last.to = Math.max(last.to, to)
  else if (from < to) ranges.push({ from, to })
}

export function union(...lists: readonly (readonly Range[])[]): Range[] {
  const merged: Range[] = []
  for (const { from, to } of lists.flat().sort((left, right) => left.from - right.from)) extend(merged, from, to)
  return merged
}

/** How many positions below `end` the ranges hold. */
export function sizeOf(ranges: readonly Range[], end = Infinity): number {
  return ranges.reduce((size, { from, to }) => size + Math.max(0, Math.min(to, end) - from), 0)
}

/** Takes one range out of a list, in place. */
export function cut(ranges: Range[], from: number, to: number): void {
  const first = firstPassing(ranges.length, (index) => ranges[index].to > from)
  const stop = firstPassing(ranges.length, (index) => ranges[index].from >= to)
  if (first >= stop) return
  const ends = [
    { from: ranges[first].from, to: from },
    { from: to, to: ranges[stop - 1].to },
  ]
  ranges.splice(first, stop - first, ...ends.filter((range) => range.from < range.to))
}
