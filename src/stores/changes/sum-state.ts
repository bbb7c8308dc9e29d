import { type Range, sizeOf, without } from '../../base/containers/ranges.js'
import type { Operation } from '../operation.js'
import { unlessSenseless } from '../operation.js'
import type { Replica } from '../replica.js'
import { SumView } from '../views/sum-view.js'
import { countingIn } from './feed.js'
import { operationsIn, transitionOf } from './reading.js'
import type { FeedState } from './types.js'

/** A counter. Its sum is exact, so an earlier one is the present one less what has been added since. */
export async function sumState(replica: Replica, shown: readonly Range[]): Promise<FeedState<object>> {
  while (!replica.current) {
    await replica.readable()
    replica.checkOpen()
  }
  const counting = countingIn(replica)
  const base = sizeOf(without(counting, shown)) < sizeOf(shown) ? counting : []
  const sum = new SumView()
  if (base === counting) sum.restore((replica.view as SumView).save())
  const apply = (operation: Operation | undefined, isAdded: boolean): void =>
    unlessSenseless(operation, ({ op, value }) => {
      const amount = isAdded || typeof value !== 'number' ? value : -value
      sum.apply({ op, value: amount } as Operation, undefined)
    })
  for await (const [, operation] of operationsIn(replica.reader, without(base, shown))) apply(operation, false)
  for await (const [, operation] of operationsIn(replica.reader, without(shown, base))) apply(operation, true)
  return {
    async step({ operation, isAdded }) {
      const before = sum.value
      apply(operation, isAdded)
      const after = sum.value
      return before === after ? [] : [() => ({ id: null, ...transitionOf(before, after) })]
    },
  }
}
