const KiB = 1024
const MiB = 1024 * KiB

/** Local choices of links. They have a file of their own, so that a page loads them with its first connection. */
export const SYNC = {
  silentHeartbeats: 3,
  /** A store that a relay has turned away is offered again after this long, or half as long. */
  barredMs: 60_000,
  unsentBytes: 32 * MiB,
  packsInFlight: 8,
  /** A relay lets a device hold back the acknowledgements of so many small packs in a row, and the device does for so long. */
  unhurriedPacks: 15,
  heldAckMs: 1000,
  mergedWeight: 384 * KiB,
  skippedRanges: 1024,
  firstDiscoveryEntries: 16,
  discoveryEntries: 262_144,
  firstOfferEntries: 64,
  /** Void entries that a link was shown to need. A longer run comes in several rounds. */
  neededPerLink: 262_144,
  /** Past this many unanswered wants of all peers, each keeps only a few. */
  wants: 32_768,
  fewWants: 16,
  /** What one link may pass on in a second. Further signals are dropped. */
  signalsPerSecond: 256,
  /** No signal is added to a link that has this much still to send. */
  signalBacklogBytes: 8 * MiB,
} as const
