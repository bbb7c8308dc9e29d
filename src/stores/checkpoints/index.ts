// What a store needs to erase and compact, to prune, and to hold only a part of its log.
export { compact } from './compact.js'
export { erase } from './erase.js'
export { cancelCheckpoint, listCheckpoints, renewCheckpoint } from './listing.js'
export { awaitPayloads } from './missing.js'
export { NewestWindow } from './newest.js'
export { Upkeep } from './upkeep.js'
