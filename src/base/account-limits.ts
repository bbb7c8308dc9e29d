// Apart from limits.ts, so that a page loads these only with the code that needs them.
const DAY_MS = 24 * 60 * 60 * 1000

/** Accounts and workspaces. The first three are part of their format. */
export const ACCOUNTS = {
  /** How many device and link certificates may lie between an account's key and a device. */
  chainLength: 128,
  /** The targets of one removal, and the statements that it lists. A longer list is spread over several removals. */
  idsPerList: 3000,
  /** The accounts that a store may be limited to. */
  membersPerStore: 500,
  /** Honest devices add no more than these. Devices that are apart may pass a limit together, which does no harm. */
  devicesPerAccount: 50,
  membersPerWorkspace: 500,
  storesPerWorkspace: 10_000,
  nameBytes: 256,
  linkCharacters: 16_384,
  relaysPerLink: 8,
  inviteLifeMs: 7 * DAY_MS,
  deviceLinkLifeMs: DAY_MS,
  /** How long a device leaves an unfinished removal to the device that began it. */
  takeoverMs: 30_000,
  /** The pause after background work has failed. */
  retryMs: 5000,
  /** How long the first of two joiners waits for the second to give way. */
  raceMs: 8000,
  /** How many stores a removal works on at once. */
  visitsAtOnce: 4,
  verifiedStatements: 16_384,
} as const
