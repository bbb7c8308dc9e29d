import { lowerBound } from './maps-and-lists.js'

/** The positions with `from <= position < to`. Lists of ranges are ascending and never touch. */
export interface Range {
  from: number
  to: number
}

/** The first range that ends beyond `position`. */
export function rangeFrom(ranges: readonly Range[], position: number): Range | undefined {
  return ranges[lowerBound(ranges.length, (index) => ranges[index].to > position)]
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
  for (const { from, to } of merged.concat(...lists).sort((left, right) => left.from - right.from))
    extend(merged, from, to)
  return merged
}

/** How many positions below `end` the ranges hold. */
export function sizeOf(ranges: readonly Range[], end = Infinity): number {
  return ranges.reduce((size, { from, to }) => size + Math.max(0, Math.min(to, end) - from), 0)
}

/** Takes one range out of a list, in place. */
export function cut(ranges: Range[], from: number, to: number): void {
  const first = lowerBound(ranges.length, (index) => ranges[index].to > from)
  const stop = lowerBound(ranges.length, (index) => ranges[index].from >= to)
  if (first >= stop) return
  const ends = [
    { from: ranges[first].from, to: from },
    { from: to, to: ranges[stop - 1].to },
  ]
  ranges.splice(first, stop - first, ...ends.filter((range) => range.from < range.to))
}

/** The parts of the ranges that lie between `from` and `to`. */
export function clipped(ranges: readonly Range[], from: number, to: number): Range[] {
  const first = lowerBound(ranges.length, (index) => ranges[index].to > from)
  const stop = from < to ? lowerBound(ranges.length, (index) => ranges[index].from >= to) : first
  return ranges.slice(first, stop).map((range) => ({ from: Math.max(range.from, from), to: Math.min(range.to, to) }))
}

/** The positions of `ranges` that are not in `others`. */
export function without(ranges: readonly Range[], others: readonly Range[]): Range[] {
  const rest: Range[] = []
  for (const { from, to } of ranges) {
    let next = from
    for (const other of clipped(others, from, to)) {
      extend(rest, next, other.from)
      next = other.to
    }
    extend(rest, next, to)
  }
  return rest
}

export function intersection(ranges: readonly Range[], others: readonly Range[]): Range[] {
  return ranges.flatMap(({ from, to }) => clipped(others, from, to))
}

export function includes(outer: readonly Range[], inner: readonly Range[]): boolean {
  return outer === inner || inner.every(({ from, to }) => covers(outer, from, to))
}

export function sameRanges(left: readonly Range[], right: readonly Range[]): boolean {
  return includes(left, right) && includes(right, left)
}

/** Adds a position below all the others to a list that is being built from the top, and so is descending. */
export function extendDown(descending: Range[], position: number): void {
  const last = descending.at(-1)
  if (last?.from === position + 1) last.from = position
  else descending.push({ from: position, to: position + 1 })
}
