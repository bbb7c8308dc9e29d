// The problem: whether an entry is valid depends on the permission changes (grants, revocations and undos) in its past,
// and walking the log to find them would be too slow. So each entry has an access clock, which is that set.
// 1. A replica numbers permission changes 0, 1, 2... as they arrive. These ordinals are local, and never sent to peers.
// 2. An entry's clock is the union of its parents' clocks, plus its own ordinal if it is a permission change.
//
// Example: grants 1 and 2 were made concurrently, both after grant 0. Their clocks are {0, 1} and {0, 2}. An entry that
// builds on both has {0, 1, 2}, which is stored as the one range from 0 to 3.
import { includes, type Range, rangeAt, union } from '../base/containers/ranges.js'

/** The ordinals of the permission changes in an entry's past, itself included. Nearly always one range. */
export type AccessClock = readonly Range[]

export const EMPTY_ACCESS_CLOCK: AccessClock = []

export function hasSeen(accessClock: AccessClock, ordinal: number): boolean {
  return rangeAt(accessClock, ordinal) !== undefined
}

/** Gives one of its arguments where it can, so that the entries of a chain share one object. */
export function join(left: AccessClock, right: AccessClock): AccessClock {
  if (includes(left, right)) return left
  return includes(right, left) ? right : union(left, right)
}

export function withOrdinal(accessClock: AccessClock, ordinal: number): AccessClock {
  return union(accessClock, [{ from: ordinal, to: ordinal + 1 }])
}

/** The ordinal after the highest one in the clock. */
export function nextOrdinal(accessClock: AccessClock): number {
  return accessClock.at(-1)?.to ?? 0
}
