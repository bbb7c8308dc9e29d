const KiB = 1024
const MiB = 1024 * KiB

/** Local choices of storage on SQLite. */
export const SQLITE = {
  /** The write-ahead log is moved into the database at about this size. */
  walBytes: 4 * MiB,
  /** It is flushed in the background after about this much. */
  walFlushBytes: MiB,
  pageCacheBytes: 8 * MiB,
  cachedLogs: 1024,
  cachedNames: 16_384,
  /** Writes that wait together share a transaction, up to this size. */
  groupBytes: MiB,
  /** The longest that a loop of awaited calls keeps the event loop to itself. */
  yieldAfterMs: 2,
  /** How much of a log's index waits in its head, how large its rows are, and when a node hands its pairs down. */
  pendingIndexBytes: 640,
  indexRowBytes: 4000,
  indexNodeBytes: 256 * KiB,
  largeRunBytes: 8 * KiB,
  stateInHeadBytes: KiB,
  /** The size that a head is padded to, once a connection has made `commitsBeforePadding` small commits to the log. */
  paddedHeadBytes: 3600,
  commitsBeforePadding: 32,
  leastCompressedBytes: KiB,
  /** Smaller records are grouped. More may gather than `LOCAL.coalescedEntries`, so that those are merged first. */
  mostUngroupedEntries: 512,
  leastGroupedEntries: 16,
  recordsPerGroup: 128,
  /** About what an entry takes in the index. */
  indexPairBytes: 48,
  /** The steps of a drop, which must each fit in `reserveBytes`. */
  deletedPerStepBytes: 256 * KiB,
  pagesPerShrink: 16,
  /** How much of a file one step searches for what an erasure has left. A multiple of each page size. */
  gapStepBytes: 256 * KiB,
  /** The room that a directory holds back at least, so that it can be read and emptied on a full disk. */
  reserveBytes: 256 * KiB,
  /** How many peers, relays and commands can have one directory open. */
  processes: 64,
  /** How often a process looks for the writes of others, and at every how manyth look for others that were killed. */
  pollMs: 30,
  pollsPerRollCall: 32,
  longestTurnPauseMs: 5,
  lockWaitMs: 50,
  /** A turn first checks that the directory's files are still there, unless one did within this time. */
  filesCheckMs: 2,
  /** The bounds on how long a process that keeps losing to others may hold them back from a log. */
  shortestClaimMs: 20,
  longestClaimMs: 30_000,
  /** How long a call waits for a program that has the database locked, and is no PlaitDB. */
  busyMs: 5000,
  keptSignals: 256,
  /** After a salvage has failed, as for lack of room, calls that meet the damage fail at once for this long. */
  salvageRetryMs: 10_000,
} as const

/** Local choices of storage in a browser. */
export const INDEXEDDB = {
  /** How soon a tab notices a write that was not announced. It takes a little longer for each open log. */
  pollMs: 1000,
  pollMsPerLog: 20,
  /** The same while no other tab is known, and for a change of the identity. */
  slowPollMs: 10_000,
} as const

/** Local choices of storage in PostgreSQL. */
export const POSTGRES = {
  connections: 10,
  connectMs: 10_000,
  idleMs: 10_000,
  /** The server ends a statement after `queryMs`. The relay waits `answerMs` longer to hear of that. */
  queryMs: 30_000,
  answerMs: 5000,
  dropMs: 60 * 60 * 1000,
  /** How soon a relay notices what no notification told it of. It takes a millisecond longer for each five logs. */
  pollMs: 1000,
  polledLogs: 1000,
  recordsAtOnce: 1024,
  /** The longest that loading a log waits to be registered for its notifications. */
  listenMs: 1000,
  /** How often a relay deletes the registrations of relays that have gone. */
  sweepMs: 60_000,
  /** A notification holds less than 8,000 bytes. */
  noticeCharacters: 7900,
  signalBacklogCharacters: MiB,
} as const

/** The upgrade of a directory that PlaitDB 0.1.0 wrote. */
export const MIGRATION = {
  /** How much is read and written at a time. */
  batchBytes: 256 * KiB,
  batchRows: 4096,
  /** What the work on a log counts for, however little it holds, when it comes to letting other work run. */
  logBytes: KiB,
} as const
