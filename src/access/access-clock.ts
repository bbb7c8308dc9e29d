import { includes, type Range, rangeAt, union } from '../base/containers/ranges.js'

/**
 * The grants, revocations and undos in an entry's causal past, itself included. A replica numbers them as they
 * arrive, so this is nearly always one range, and a child gets it from its parents without a walk.
 */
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

/** The number that comes after all those in a horizon. */
export function nextOrdinal(accessClock: AccessClock): number {
  return accessClock.at(-1)?.to ?? 0
}
