import { includes, type Range, rangeAt, union } from '../base/containers/ranges.js'

/**
 * The grants, revocations and undos in an entry's causal past, itself included. A replica numbers them as they
 * arrive, so this is nearly always one range, and a child gets it from its parents without a walk.
 */
export type Horizon = readonly Range[]

export const NO_HORIZON: Horizon = []

export function sees(horizon: Horizon, ordinal: number): boolean {
  return rangeAt(horizon, ordinal) !== undefined
}

/** Gives one of its arguments where it can, so that the entries of a chain share one object. */
export function join(left: Horizon, right: Horizon): Horizon {
  if (includes(left, right)) return left
  return includes(right, left) ? right : union(left, right)
}

export function widen(horizon: Horizon, ordinal: number): Horizon {
  return union(horizon, [{ from: ordinal, to: ordinal + 1 }])
}

/** The number that comes after all those in a horizon. */
export function nextOrdinal(horizon: Horizon): number {
  return horizon.at(-1)?.to ?? 0
}
