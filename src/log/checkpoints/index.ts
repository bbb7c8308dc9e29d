// What a log needs once it has a checkpoint.
export { decodeCheckpoints } from './checkpoints.js'
export { resolve, resolveAnew } from './resolve.js'
