// The ways to find the documents of a query, besides those through one index.
import { done, type MaybeAsync } from '../../base/async/maybe-async.js'
import { type Id, isNumeric } from '../merge/compare.js'
import { justAfter } from '../tree/tree.js'
import { BINARY } from './collation/collation.js'
import type { Clause, Conjunction } from './filter.js'
import { isEquality, valuesOf } from './indexes/index-bounds.js'
import type { Documents, Query, Selection } from './selection.js'

/** The conditions that a plan may use. */
export type Known = Pick<Conjunction, 'clauses' | 'choices' | 'search' | 'others'>

/** One way to find a query's documents. It may offer some that do not match, but misses none. */
export interface Plan {
  /** What `explain` shows. */
  readonly name: string | null
  /** No document needs to be read past the last that is wanted, apart from those that tie with it. */
  readonly isSorted: boolean
  /** It can go on after a position without going through what comes before it again. */
  readonly canResume: boolean
  /** It leaves out some documents. */
  readonly isBounded: boolean
  /** Every document that it offers matches. */
  readonly isCovering: boolean
  /** About how many documents it has to offer. */
  size(): MaybeAsync<number>
  offer(selection: Selection): MaybeAsync<void>
}

export function scanPlan(documents: Documents, { matcher, order, after }: Query): Plan {
  const isSorted = order.isByInsertion
  return {
    name: null,
    isSorted,
    canResume: isSorted,
    isBounded: false,
    isCovering: matcher.isEmpty,
    size: () => done(Infinity),
    *offer(selection): MaybeAsync<void> {
      const scan = documents.scan(after && isSorted ? justAfter(after.place) : undefined)
      for (let goesOn = true; goesOn && (scan.next() || (yield* scan.load())); ) {
        if (!isSorted) goesOn = selection.add(documents.asSeen(scan.value))
        else goesOn = selection.unneeded > 0 ? selection.passOver(1) : selection.next(documents.asSeen(scan.value))
      }
    },
  }
}

/** The ids that the clauses ask for, if they name them all. */
export function idsIn(clauses: readonly Clause[], idField: string | undefined): Id[] | undefined {
  const clause = clauses.find((candidate) => candidate.field === idField && isEquality(candidate))
  const ids = clause && valuesOf(clause)
  if (!ids || ids.some((id) => typeof id === 'bigint' || (clause.collation !== BINARY && !isNumeric(id))))
    return undefined
  return (ids.length > 1 ? [...new Set(ids)] : ids) as Id[]
}

export function idsPlan(documents: Documents, idField: string, ids: readonly Id[], known: Known): Plan {
  return {
    name: idField,
    isSorted: false,
    canResume: false,
    isBounded: true,
    isCovering: known.clauses.length === 1 && known.others === 0 && !known.search,
    size: () => done(ids.length),
    *offer(selection): MaybeAsync<void> {
      for (const id of ids) {
        const version = yield* documents.get(id)
        if (version && !selection.add(version)) return
      }
    },
  }
}

/** Takes each branch of an `$or` by a plan of its own. A document belongs to the first branch that it passes. */
export function unionPlan(branches: readonly Conjunction[], plans: readonly Plan[]): Plan {
  return {
    name: [...new Set(plans.map(({ name }) => name))].join(' or '),
    isSorted: plans.every(({ isSorted }) => isSorted),
    canResume: plans.every(({ canResume }) => canResume),
    isBounded: true,
    isCovering: false,
    *size(): MaybeAsync<number> {
      let size = 0
      for (const plan of plans) size += yield* plan.size()
      return size
    },
    *offer(selection): MaybeAsync<void> {
      for (const [at, plan] of plans.entries()) {
        const isOwn = (doc: unknown): boolean => branches.findIndex((branch) => branch.test(doc)) === at
        if (!(yield* selection.branch(isOwn, plan.offer))) return
      }
    },
  }
}
