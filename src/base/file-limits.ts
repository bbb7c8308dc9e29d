// Apart from limits.ts, so that a page loads these only with the code that needs them.
const KiB = 1024
const MiB = 1024 * KiB
const DAY_MS = 24 * 60 * 60 * 1000

/** Files. The first seven are part of their format, and the next four of the wire protocol. */
export const FILES = {
  chunkBytes: 256 * KiB,
  hashesPerList: 1024,
  fileBytes: MiB * MiB,
  labelBytes: 2 * KiB,
  statementBytes: 2.25 * KiB,
  /** How often a statement about one file can be signed anew. */
  generations: 2 ** 20,
  /** Removed files count too. */
  filesPerStore: 1_000_000,
  buckets: 8192,
  offeredFiles: 4096,
  statementsAtOnce: 256,
  askedBlocks: 4,
  nameBytes: 1024,
  typeBytes: 255,
  filesPerBucket: 16,
  /** How many asks one read of a file has under way. */
  asksAhead: 4,
  /** The same for a keeper, which goes on receiving while its disk is flushed. */
  keeperAsksAhead: 12,
  /** These requests stay unanswered for long, so together they must leave most of a link's credit to the blocks. */
  asksPerLink: 32,
  uploadsPerLink: 16,
  uploadsPerStore: 4,
  /** The file list counts this much as stored before it is, so that a kill cannot leave bytes that no quota counts. */
  reservedBytes: 16 * MiB,
  /** From this size on, a block is worth a plain file where the storage has those. Hash lists are smaller. */
  largeBlockBytes: 64 * KiB,
  notesPerCommit: 1024,
  /** What a quota counts for the rows of a file, besides their own bytes. */
  fileRowBytes: 256,
  /** How long a read goes on when no peer has its file or is getting it. A reference can overtake its file. */
  graceMs: 3000,
  firstPollMs: 50,
  longestPollMs: 1000,
  /** A keeper that found no peer with a file does not look again for this long. */
  searchPauseMs: 2000,
  /** How long a keeper waits for a fetch from another peer that has stopped bringing blocks. */
  stalledFetchMs: 10_000,
  /** How long statements wait for the grants and revocations that their sender has. */
  catchUpMs: 5000,
  /** When it cannot be told whether another process is still writing a draft, that counts as abandoned after this. */
  draftLifeMs: 7 * DAY_MS,
  cacheBytes: 1024 * MiB,
  usesSavedWithinMs: 5000,
  usesRemembered: 16_384,
  /** A file may be put well before the document that names it is written, or arrives. */
  unreferencedAfterMs: DAY_MS,
} as const
