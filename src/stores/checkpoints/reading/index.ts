// What a store needs to read a log that has checkpoints.
export { applySummaries, readThroughCheckpoints } from './meaning.js'
