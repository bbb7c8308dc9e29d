// Apart from limits.ts, so that a page loads these only with the code that needs them.
import { EARLY_WIRE } from './limits.js'

const KiB = 1024
const MiB = 1024 * KiB

/** Bounds of the wire protocol. A peer that passes one loses its connection. */
export const WIRE = {
  ...EARLY_WIRE,
  messageBytes: MiB + KiB,
  /** The fields that come before the body of a message that is sent in parts. */
  headBytes: 32,
  textBytes: 1024,
  listedHeads: 16,
  askedHashes: 8192,
  /** A request may start while the unanswered ones cost less than this. */
  windowBytes: 4 * MiB,
  /** The least that one request costs, which bounds their number. */
  requestBytes: KiB,
  /** Only a device's hosting consent, with its certificates, needs more than the 1 KiB of protocol 1. */
  answerBytes: 128 * KiB,
  delayedAcks: 256,
  channelsPerLink: 65_536,
  wantsPerLink: 16_384,
  badPacksPerLink: 64,
  /** One of those is forgiven each time that this has passed. */
  badPackMs: 60_000,
  signalBytes: 16 * KiB,
  /** The first owners and admins of a manifest whose consent to its hosting counts. */
  consents: 10,
} as const

/** Local choices of links, invites and keys. */
export const SYNC = {
  silentHeartbeats: 3,
  /** A store that a relay has turned away is offered again after this long, or half as long. */
  refusedRetryMs: 60_000,
  unsentBytes: 32 * MiB,
  /** How long a message should wait behind others on a full link. */
  queueMs: 500,
  /** The bytes that may be on their way on a new link, on the slowest, and on one that has been idle. */
  firstWindowBytes: 4 * KiB,
  leastWindowBytes: KiB,
  idleWindowBytes: 64 * KiB,
  /** The most that the window is multiplied by in one round trip. */
  windowGrowth: 4,
  unansweredPings: 256,
  /** No signal is added to a link whose messages have waited this long. */
  congestedMs: 5000,
  /** Once this much of a link's credit is in use, the rest is for requests of at most `smallRequestBytes`. */
  largeRequestsBytes: 2.75 * MiB,
  smallRequestBytes: 16 * KiB,
  /** What a peer keeps of messages that were cut short. */
  unfinishedBytes: 32 * MiB,
  /** Each byte of a part that a peer sends lets it resume this many bytes later. */
  resumedPerByte: 16,
  /** What a sender reads at once. */
  pageBytes: 48 * KiB,
  /**
   * The most unanswered packs of one channel. Live writes get few, so that those which wait for a slow peer are merged.
   * A backlog gets enough to fill the link.
   */
  packsInFlight: 8,
  packsWhileBehind: 48,
  /** A relay marks at most this many small packs in a row as `ackMayWait`. A device delays their acks this long. */
  delayedAckPacks: 15,
  delayedAckMs: 1000,
  /** The weight up to which small records are merged into one pack. */
  mergedWeight: 384 * KiB,
  /** The most ranges that a sender keeps in order not to send a peer's own records back to it. */
  skippedRanges: 1024,
  /** The first and the largest window of reconciliation. */
  firstReconciledEntries: 16,
  reconciledEntries: 262_144,
  /** A peer with at most this fraction (one in so many) of the entries of a log that has statements is sent all of it. */
  resentFraction: 32,
  /** How far past the void entries the first round of void offers reaches. */
  firstOfferEntries: 64,
  /** The required entries that one link remembers from void offers. A longer chain comes in several rounds. */
  requiredPerLink: 262_144,
  /** Past this many unanswered wants of all peers, each keeps only a few. */
  wants: 32_768,
  fewWants: 16,
  /** What one link may pass on in a second. Further signals are dropped. */
  signalsPerSecond: 256,
  /** No signal is added to a link that has this much still to send. */
  signalBacklogBytes: 8 * MiB,
  /** The newest passwords of a store that an open tries. */
  passwordsTried: 8,
  /**
   * The longest that a writer waits for the devices that caused a missing key wrap to write it, before doing so itself.
   */
  keyDistributionMs: 10_000,
  inviteRepeatMs: 1000,
  /** An inviter grants only this soon after it asked the new device to confirm. That device waits a little longer. */
  confirmWithinMs: 8000,
  grantAwaitedMs: 10_000,
  confirmationsRemembered: 256,
  /** How long to wait for the inviter when this device's clock says that the invite has expired. */
  expiredInviteWaitMs: 3000,
  /** How long silent peers hold up an answer to an invite, or the check of a password. More than `RELAY.upstreamWaitMs`. */
  stalledSyncMs: 8000,
  /** How long a closed store waits before its upload, and how many of them are attached at a time. */
  closedUploadDelayMs: 100,
  closedUploads: 1024,
} as const
