import { type Range, without } from '../../base/containers/ranges.js'

/** Which stored entries do not count, by position. Each list is part of the one before. */
export interface VoidRanges {
  /** They have no effect, because of a later or concurrent ruling. */
  readonly void: readonly Range[]
  /** No entry that counts lies above them, so the heads do not name them. */
  readonly unreachable: readonly Range[]
  /** No peer needs them, not even for a signature, so they are never sent. */
  readonly withheld: readonly Range[]
}

export const VOID_LISTS = ['void', 'unreachable', 'withheld'] as const

export function voidRangesFrom(list: (name: keyof VoidRanges) => readonly Range[]): VoidRanges {
  return { void: list('void'), unreachable: list('unreachable'), withheld: list('withheld') }
}

/** The void entries beneath one that counts. Every peer that has that one has these too. */
export const reachableVoidIn = (voidRanges: VoidRanges): Range[] => without(voidRanges.void, voidRanges.unreachable)

export const NOTHING_VOID: VoidRanges = voidRangesFrom(() => [])
