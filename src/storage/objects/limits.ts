import { FILES } from '../../base/file-limits.js'

const MINUTE_MS = 60 * 1000
const HOUR_MS = 60 * MINUTE_MS

/** Local choices of storage in an object store. */
export const OBJECTS = {
  /** Records of this size or more become objects. */
  leastBytes: FILES.largeBlockBytes,
  /** For one request, with its retries and its body. */
  requestMs: 30_000,
  attempts: 3,
  sockets: 64,
  /** The requests that one call of the storage has under way. */
  requestsAtOnce: 8,
  keysPerPage: 1000,
  /** How often a read starts over because its records were replaced meanwhile. */
  readTries: 8,
  /** An upload that began longer ago is not committed. It must stay far below `orphanMs`. */
  uploadMs: HOUR_MS,
  /** The age from which an object that a commit could still name counts as an orphan. */
  orphanMs: 24 * HOUR_MS,
  firstSweepMs: 20 * MINUTE_MS,
  sweepMs: 24 * HOUR_MS,
  /** Requests cost money and anyone may ask for `/healthz`, so a good answer stands for this long. */
  healthyMs: 5000,
} as const
