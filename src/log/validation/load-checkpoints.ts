import { onDemand } from '../../base/on-demand.js'
import { LogState } from '../state.js'

const load = onDemand('checkpoints', () => import('../checkpoints/index.js'))

/** `LogState.checkpoints` answers at once, so this must have settled before it is asked of a log that has any. */
export async function loadCheckpoints(): ReturnType<typeof load> {
  const loaded = await load()
  LogState.decodeCheckpoints = loaded.decodeCheckpoints
  return loaded
}
