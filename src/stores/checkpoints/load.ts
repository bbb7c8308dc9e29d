import { onDemand } from '../../base/on-demand.js'
import { loadCheckpoints } from '../../log/validation/load-checkpoints.js'

const load = onDemand('erasing and compacting', () => import('./index.js'))

export const loadCheckpointing = (): ReturnType<typeof load> => loadCheckpoints().then(load)
