import { onDemand } from '../../../base/on-demand.js'

export const loadRemnants = onDemand('checkpoints', () => import('./index.js'))
