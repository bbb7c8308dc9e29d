const KiB = 1024
const MiB = 1024 * KiB
const DAY_MS = 24 * 60 * 60 * 1000

/** Bounds that are part of the format. Replicas that disagree on one of these split. */
export const FORMAT = {
  manifestBytes: 64 * KiB,
  nameBytes: 1024,
  typeBytes: 64,
  payloadBytes: 256 * KiB,
  parents: 64,
  /** The largest `time` and `depth`. As a time it falls in the year 10889. */
  clock: 2 ** 48 - 1,
  packEntries: 2048,
  packSignatures: 256,
  /** A pack's weight is never less than its encoded size, and never grows when entries are left out. */
  packWeight: MiB,
  operationBytes: 256 * MiB,
  valueDepth: 128,
  bigintBytes: MiB,
  keysPerEntry: 256,
  /** The most rounds that a stored password may ask a device to compute. */
  iterations: 10_000_000,
  changesetBytes: 255 * MiB,
  documentDepth: 100,
  /** In UTF-16 code units. */
  onceKeyCharacters: 1024,
  /** The nulls that setting an index past the end of an array may add. */
  arrayPadding: 256,
  /** The size of a bigint that `$inc` and `$mul` may give. */
  arithmeticBits: 1024,
  fieldKeyIterations: 600_000,
} as const

/** The bounds of the wire protocol that a page needs before it connects. `WIRE` has them too. */
export const EARLY_WIRE = {
  peerIdBytes: 256,
  inviteCharacters: 16 * KiB,
  /** Relays between a device and the farthest relay that keeps a store loaded for it. */
  hops: 16,
} as const

/** The first byte of a signal, which gives its kind. */
export const SIGNAL = { joinRequest: 1, joinReply: 2, presence: 3 } as const

/** Local choices. Another implementation may differ. */
export const LOCAL = {
  timeoutMs: 30_000,
  /** The longest delay that timers support. */
  timerMs: 2 ** 31 - 1,
  heartbeatMs: 10_000,
  handshakeMs: 10_000,
  closeGraceMs: 500,
  firstRetryMs: 100,
  longestRetryMs: 15_000,
  /** A connection that lasted this long resets the back-off. */
  stableLinkMs: 5_000,
  /** After a connection that carried entries, the back-off is at most that of this many failed tries. */
  attemptsAfterProgress: 2,
  retriesAfterRefusal: 3,
  /** How long peers get to say that they have a store which was made while one of its options was ignored. */
  earlierStoreWaitMs: 2_000,
  /** The most warnings that a process writes, since data that is passed as options can have any number of names. */
  warnings: 256,
  /** The most entries that this side puts in a pack. More would stall the app. */
  packEntries: 256,
  /** What one commit takes of this device's writes, and of a peer's packs. */
  commitWeight: 512 * KiB,
  receivedWeight: 64 * KiB,
  /** So many first packs of a log count double towards a commit's weight, since their code may not be compiled yet. */
  coldPacks: 16,
  eagerPackBytes: 4 * KiB,
  readBytes: 256 * KiB,
  tailRecords: 64,
  tailBytes: 32 * KiB,
  stateSavedEveryCommitBytes: KiB,
  checkedKeys: 16_384,
  importedKeys: 1024,
  cachedLogEnds: 4096,
  snapshotAfterBytes: MiB,
  /** Long work gives the event loop a turn after handling this much. */
  stepBytes: 64 * KiB,
  snapshotOnCloseEntries: 64,
  snapshotOnReplayEntries: 1024,
  viewBytes: 4095 * MiB,
  signalsRemembered: 1024,
  clockWarningsRemembered: 256,
  passwordIterations: 600_000,
  inviteLifeMs: DAY_MS,
  pruneAfterMs: 7 * DAY_MS,
  /** Clocks further apart than this are reported, and a relay's is preferred. A greeting may be 10 s old. */
  clockToleranceMs: 60_000,
  /**
   * While a log's time is ahead of the clock, new entries' times advance at this fraction of real time, and count at
   * most `longestRunOnMs` for one sleep or restart. See log/time/log-clock.ts.
   */
  runOnPace: 0.9,
  longestRunOnMs: 30 * DAY_MS,
  clockSavedWithinMs: 1000,
  /** A clock that moves on by more than this at once was set. Below it, the device may have slept. */
  longestSleepMs: 30 * DAY_MS,
  /** Enough for a clock that was reset to 1970, and too little for a relay to use up a log's times. */
  largestClockCorrectionMs: 100 * 365 * DAY_MS,
  /** This device's consecutive small records are stored as one, with one signature, once they reach either figure. */
  coalescedEntries: 256,
  coalescedBytes: 96 * KiB,
} as const

/** Local choices of a database. They stand apart, so that a bundle without one leaves them out. */
export const DATABASE = {
  /** The least size of the edits in one segment of a document's history. A late edit replays about this much one by one. */
  segmentBytes: 16 * KiB,
  /** The default size of the cache of pages. */
  cacheBytes: 32 * MiB,
  /** Changes are flushed once they come to this much, and the view waits while twice that is not yet in pages. */
  flushBytes: 512 * KiB,
  /** So are this many entries, since an open after a kill must apply them again. A large flush puts the next such one off. */
  flushEntries: 96,
  flushBytesPerEntry: 4 * KiB,
  /** An open may put this many times as much in memory, so that it need not wait for a flush of what a kill has left. */
  openingRatio: 16,
  /** Fewer are flushed after `flushDelayMs`, or at a close, if they come to either of these. */
  leastFlushEntries: 64,
  leastFlushBytes: 64 * KiB,
  flushDelayMs: 1000,
  /** A flush takes in the newest run if it is smaller than this. */
  smallRunBytes: 128 * KiB,
  /** A run is merged with all newer ones once they are this many times its size. */
  mergeRatio: 2.5,
  writeStepBytes: 256 * KiB,
  /** A merge lets a flush in after this many steps. They must outweigh the merging that one flush leads to. */
  stepsBetweenFlushes: 64,
  readAheadBytes: 128 * KiB,
  preloadStepBytes: 2 * MiB,
  /** Long work on documents gives the event loop a turn after this many. */
  documentsPerStep: 512,
  /** The same for an index of words, or one in the order of a locale. */
  textsPerStep: 64,
  searchCharacters: 1024,
  /** The greatest weight of a field in a text index. */
  fieldWeight: 1000,
  /** The default size of a page. */
  pageDocuments: 100,
  /** About how much `iterate` reads at a time. */
  iterationBytes: MiB,
  /** A scan that starts with this many tombstones notes where they end. */
  tombstonesPerGap: 32,
  /** How long a run that has left the root is kept for other tabs and processes, and one that never was in it. */
  retiredRunMs: 30_000,
  unlistedRunMs: DAY_MS,
  /** A stored index that no app has asked for in this time is removed. */
  unusedIndexMs: 30 * DAY_MS,
  /** After it has lost its pages this often within this time, an open database stops storing them. */
  mostRebuilds: 4,
  lossCountsMs: DAY_MS,
  /** How many documents a stored index is tried on, if it was made through upgrades. */
  sampledDocuments: 16,
  /** Past this many changed documents, live queries are run again and not told of each. */
  mostDeltas: 16_384,
  writesPerCommit: 1024,
  transactionIdleMs: 10_000,
  hookWaitMs: 10_000,
  /** The encrypted values of a collection that a secret is tried on. */
  sealedValuesTried: 16,
  /** The keys that several array fields of one document may multiply to, in one index. */
  keysPerDocument: 4096,
  /** The ranges that several `$in` of one filter may multiply to. */
  spansPerQuery: 4096,
  /** A live query with more values than this in its `$in` hears of every change. */
  routesPerQuery: 64,
  importDocuments: 1000,
} as const

/** Local choices of Yjs stores and rooms. */
export const YJS = {
  /** The least time between two entries of a Yjs store, and on a relay, whose clients see an edit once it is stored. */
  typingMs: 200,
  roomTypingMs: 20,
  presenceMs: 50,
  /** What one store in one tab may keep in `localStorage`, of about 5 million characters for the whole origin. */
  noteCharacters: MiB,
  /** An edit is due after `batchMs`, or after this if it is less. Another tab takes it over within the grace that follows. */
  noteDueMs: 2000,
  noteGraceMs: 1000,
  /** The most unreachable void heads that one entry names as parents, so that peers get the edits it builds on. */
  voidParentsPerEntry: 32,
  presentClients: 1024,
  clientsPerSocket: 64,
  markersPerSocket: 1024,
  ticketLifeMs: 60 * 60 * 1000,
  /** A stock client's socket is not read while this much of its edits is still to be stored. */
  roomUnsavedBytes: MiB,
} as const

/** The defaults of what an operator can set. */
export const RELAY_LIMITS = {
  /** A stock client sends a whole document as one message. */
  messageBytes: 16 * MiB,
  messagesPerSecond: 5000,
  connections: 50_000,
  /** A school may be one address, with a socket for each document in each tab. */
  connectionsPerAddress: 8192,
  storesPerConnection: 10_000,
  openStores: 200_000,
  storeBytes: 4096 * MiB,
  totalBytes: MiB * MiB,
  roomBytes: 64 * MiB,
  bufferedBytes: 1024 * MiB,
  memoryBytes: 768 * MiB,
} as const

/** How a relay estimates and shares out its memory. See relay/memory/memory-budget.ts. */
export const RELAY_MEMORY = {
  leastBytes: 192 * MiB,
  /** Node, the code, storage's caches and V8's young generation. */
  baseBytes: 160 * MiB,
  /** The share of the rest that is the capacity. What remains is for garbage. */
  liveShare: 0.6,
  /** What of V8's heap limit is not capacity. */
  baseHeapBytes: 112 * MiB,
  leastHeapBytes: 16 * MiB,
  /** A client or room that holds more than this is large. */
  smallBytes: MiB,
  /** The shares of the capacity past which large holders are refused, then evicted, and then newcomers refused. */
  largeClaimShare: 0.8,
  evictionShare: 0.9,
  newClaimShare: 0.95,
  /** A small holder that is there already may go on growing up to this share. */
  smallClaimShare: 0.98,
  /** The most that one room counts as, of what large holders may claim. */
  oneRoomShare: 0.8,
  /** What connections that are closing may hold, as a share of the capacity, before they are ended at once. */
  closingShare: 0.1,
  checkBytes: 2 * MiB,
  /** Once this much has come in one turn of the event loop, each client that sends more waits for the next. */
  turnBytes: 8 * MiB,
  /** Garbage is collected above this share of `memoryBytes`, each time that allocations have grown by the second. */
  collectAboveShare: 0.5,
  collectGrowthShare: 0.06,
  /** Between two collections, a relay waits this many times as long as the last took. */
  collectPauses: 2,
  /** A message that is coming in counts this many times: ws copies its pieces, and malloc is slow to give them back. */
  incomingFactor: 4,
  connectionBytes: 24 * KiB,
  connectionHeapBytes: 12 * KiB,
  channelBytes: 3 * KiB,
  logBytes: 11 * KiB,
  /** A head, an access entry, or a record of a log's tail besides its bytes. */
  logItemBytes: KiB,
  emptyRoomBytes: 64 * KiB,
  structBytes: 256,
  objectBytes: 56,
  valueBytes: 16,
  /** A room's text takes this many times its size, with the copies that are made to store and send it. */
  roomFactor: 3,
  /** A room is measured again once its updates since add up to its heap divided by this. */
  remeasureFactor: 256,
  /** The structs of an update of this size are counted before it is decoded. */
  countedUpdateBytes: 64 * KiB,
  /** Rooms with a longer log are loaded one at a time, since only loading shows what they take. */
  smallRoomLogBytes: 32 * KiB,
} as const

/** Local choices of a relay. */
export const RELAY = {
  idleMs: 30_000,
  /** Past this many, the logs that no device wants are unloaded early. */
  idleLogs: 2048,
  idleRooms: 128,
  upstreamWaitMs: 5_000,
  logsAtOnce: 16,
  /** The least by which an admin's revocation may pass a quota. An owner's may pass it by twice as much. */
  reserveBytes: 16 * MiB,
  /**
   * Once the reserve of the total quota is used up, a store's revocations may still add this plus a tenth of its size.
   */
  overdraftBytes: 4 * KiB,
  /** What a quota counts for the rows of a store and of an entry, besides their own bytes. */
  storeRowBytes: 512,
  entryRowBytes: 64,
  consentRounds: 3,
  /** This much that a client sends counts as one more message. */
  bytesPerMessage: 16 * KiB,
  blockBytesPerMessage: 64 * KiB,
  messagesPerNewStore: 20,
  /** No client is read while storage has this many calls to answer. */
  storageCalls: 1024,
  pauseMs: 20,
  bufferCheckMs: 100,
  requestsPerWindow: 30_000,
  windowMs: 60_000,
  limitedClients: 262_144,
  drainMs: 10_000,
  /**
   * The fewest connections that a drain closes at a time. It pauses in between, to spare the relay that they move to.
   */
  drainedAtOnce: 20,
  healthMs: 3000,
  /** A y-websocket client that is back this soon after a refusal waits for the next. Its own back-off ends at 2.5 s. */
  refusalMemoryMs: 5000,
  firstRefusalWaitMs: 1000,
  longestRetryWaitMs: 2000,
  longestRefusalWaitMs: 8000,
  rememberedRefusals: 16_384,
  waitingRefusals: 1024,
  /** Less than `handshakeMs`, so that the client hears why. */
  hookMs: 5000,
  /** How long a start waits for the stores to be counted. The count goes on after that. */
  firstCountMs: 2000,
  recountMs: 10_000,
  listedRows: 200,
  /** The tenants that have a label of their own in the metrics. */
  labelledTenants: 100,
  tenantNameLength: 128,
  /** How often the relays of a cluster tell each other what tenants use, and how long that holds if one falls silent. */
  tenantShareMs: 1000,
  tenantShareLifeMs: 5000,
  /** Between two counts of tenants' stores, a relay waits this many times as long as the last took. */
  tenantCountPauses: 10,
  longestTenantCountMs: 60_000,
  /** The most messages that a tenant may save up, and how long its waiting ones are handled at a time. */
  tenantBurst: 200,
  tenantTurnsMs: 2,
  /** A tenant with fewer messages a second is still read while storage has up to twice `storageCalls` to answer. */
  quietTenantMessages: 500,
  /** The memory that a waiting message takes, besides its bytes. */
  queuedMessageBytes: 256,
  jwtSecretBytes: 32,
  /** By how much an issuer's clock may be ahead. */
  jwtToleranceMs: 30_000,
  /** The longest wait for a key set, and the least time between two fetches. Together they are less than `hookMs`. */
  jwksMs: 3000,
  jwksPauseMs: 1000,
  logLinesPerSecond: 50,
} as const

/** Local choices of backups, imports and the command. */
export const TRANSFER = {
  /** The root of a backup lists every store's heads. */
  blockBytes: 64 * MiB,
  listedProblems: 20,
  /** Of one record of a file. */
  recordCharacters: 256 * MiB,
  /** An import's entries hold about this much each. */
  batchCharacters: 128 * KiB,
  batchDocuments: 1000,
  /** The start of a CSV file, which shows its separator and header. */
  sampleCharacters: 256 * KiB,
  sampleRows: 200,
  columns: 16_384,
} as const
