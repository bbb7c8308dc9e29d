// Apart from limits.ts, so that a page loads these only with the code that needs them.
const KiB = 1024
const MINUTE_MS = 60 * 1000

/** Checkpoints. The first two are part of their format, and the next four of the wire protocol. */
export const CHECKPOINTS = {
  /** The most entries that a list of names may pass over in a row. It bounds the walk by what the list names. */
  skippedNames: 64,
  /** The most entries besides its own that one checkpoint's terms may be spread over. */
  parts: 1024,
  askedPayloads: 1024,
  receiptBytes: 2 * KiB,
  /** The checkpoints that one receipt names. Each stands for those in its past too. */
  receiptCheckpoints: 32,
  /** The receipts that a replica keeps of keys that are no members, such as relays. */
  strangersReceipts: 64,
  partBytes: 192 * KiB,
  /** A carrier holds remnants of about this size. To erase from one, all of it is written again. */
  carrierBytes: 192 * KiB,
  cachedCarriers: 4,
  /** The most void entries that one entry of a checkpoint names as parents. */
  voidParents: 32,
  /** How much of a log one commit prunes or fills. */
  replacedBytes: 256 * KiB,
  /** An erasure reads the log, and then what has come meanwhile, up to this many times in all. */
  erasePasses: 3,
  /** How often an erasure or a compaction starts over because the log has changed under it. */
  tries: 8,
  /** How long a device waits before a follow-up or a compaction by policy, so that admins do not all write one. */
  upkeepDelayMs: 2000,
  /** A policy compacts this many times within the time that it keeps. */
  policyRuns: 4,
  /** A store that is closed here is pruned this much later, if another tab or process may have it open. */
  closedStoreDelayMs: 10 * MINUTE_MS,
  /** How often a relay of a cluster looks for pruning that another relay has left undone. */
  searchMs: 24 * 60 * MINUTE_MS,
  /** The wall clock is read at least this often, since timers stand still while a device sleeps. */
  clockCheckMs: 60 * MINUTE_MS,
  receiptWaitMs: 5000,
} as const
