import { type Range, without } from '../../base/containers/ranges.js'

/**
 * Which stored entries do not count, by position, as void-scan.ts finds them. Each list is a subset of the one before.
 */
export interface VoidRanges {
  /** Valid entries that have no effect, because of a later or concurrent revocation or undo. */
  readonly void: readonly Range[]
  /** Void entries from which no counting entry descends, so they cannot be reached from the heads. */
  readonly unreachable: readonly Range[]
  /** Unreachable entries that no peer needs, not even for a signature. They are never sent. */
  readonly withheld: readonly Range[]
}

export const VOID_LISTS = ['void', 'unreachable', 'withheld'] as const

export function voidRangesFrom(list: (name: keyof VoidRanges) => readonly Range[]): VoidRanges {
  return { void: list('void'), unreachable: list('unreachable'), withheld: list('withheld') }
}

/** The void entries from which a counting entry descends. Every peer that has the descendant has these too. */
export const reachableVoidIn = (voidRanges: VoidRanges): Range[] => without(voidRanges.void, voidRanges.unreachable)

export const NOTHING_VOID: VoidRanges = voidRangesFrom(() => [])
