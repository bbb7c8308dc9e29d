import { type Range, without } from '../../base/containers/ranges.js'

/** Which stored entries do not count, by position. Each list is part of the one before. */
export interface Verdicts {
  /** They have no effect, because of a later or concurrent ruling. */
  readonly void: readonly Range[]
  /** No entry that counts lies above them, so the heads do not name them. */
  readonly loose: readonly Range[]
  /** No peer needs them, not even for a signature, so they are never sent. */
  readonly withheld: readonly Range[]
}

export const VERDICT_LISTS = ['void', 'loose', 'withheld'] as const

export function verdictsFrom(list: (name: keyof Verdicts) => readonly Range[]): Verdicts {
  return { void: list('void'), loose: list('loose'), withheld: list('withheld') }
}

/** The void entries beneath one that counts. Every peer that has that one has these too. */
export const buriedIn = (verdicts: Verdicts): Range[] => without(verdicts.void, verdicts.loose)

export const ALL_COUNT: Verdicts = verdictsFrom(() => [])
