import { PlaitError } from '../../base/errors.js'
import type { Replica } from '../replica.js'
import { KeyedView } from '../views/keyed-view.js'
import { SequenceView } from '../views/sequence-view.js'
import { SumView } from '../views/sum-view.js'
import { changeFeed } from './feed.js'
import { keyedState } from './keyed-state.js'
import { sequenceState } from './sequence-state.js'
import { sumState } from './sum-state.js'
import type { ChangesOptions, StateAt } from './types.js'

function stateAtIn(replica: Replica): StateAt<object> {
  const { view } = replica
  if (view instanceof KeyedView) return (shown) => keyedState(replica, shown)
  if (view instanceof SequenceView) return (shown) => sequenceState(replica, shown)
  if (view instanceof SumView) return (shown) => sumState(replica, shown)
  throw new PlaitError('UNSUPPORTED', 'A type with a view of its own has no change feed. Use history() for its writes')
}

export function storeChanges(
  replica: Replica,
  now: number,
  options: ChangesOptions | undefined,
): AsyncGenerator<object, void> {
  return changeFeed(replica, stateAtIn(replica), now, options)
}
