import { rosterOf } from '../../access/roster/roster.js'
import { isKind, isRemoval } from '../../access/roster/tree.js'
import { cancelAll, ignore } from '../../base/async/waiting.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { Replica } from '../../stores/replica.js'
import { type Chain, chainOf, copy, lacksAny } from '../roster/copying.js'

/** The chains by which a device has its rights in a workspace. */
export const ownChains = (workspace: Log, device: PublicKey): Chain[] =>
  rosterOf(workspace).now.acting(device).map(chainOf)

/** Keeps the statements of one open store level with those of its workspace log. */
export class StoreStatements {
  readonly replica: Replica
  readonly #workspace: Log
  readonly #device: PublicKey
  readonly #request: () => void
  /** The access clocks of both logs when they were last level. */
  #level: unknown[] = []
  /** Completions that may be copied now. */
  #confirmed: Chain[] = []
  #stopWaiting: () => void = ignore

  constructor(replica: Replica, workspace: Log, device: PublicKey, request: () => void) {
    this.replica = replica
    this.#workspace = workspace
    this.#device = device
    this.#request = request
    replica.log.observe({ onAccessChange: request, reset: request })
  }

  async exchange(): Promise<void> {
    const [workspace, { log }] = [this.#workspace, this.replica]
    const clocks = [workspace.permissions.accessClock, log.permissions.accessClock]
    const confirmed = this.#confirmed.splice(0)
    if (confirmed.length === 0 && clocks.every((clock, at) => clock === this.#level[at])) return
    this.#level = []
    const { standing } = rosterOf(workspace)
    await copy(log, [...ownChains(workspace, this.#device), ...standing.filter(isRemoval).map(chainOf), ...confirmed])
    await copy(workspace, rosterOf(log).standing.map(chainOf))
    this.#confirm(standing.filter((placed) => isKind(placed, 'completion')).map(chainOf))
    this.#level = clocks
  }

  /**
   * A completion voids all that its targets wrote in a store without a cutoff. The cutoff reached the relay first, but
   * this device may not have it yet. So a completion is copied only after an exchange with a peer that began after it came.
   */
  #confirm(completions: Chain[]): void {
    const { log, replication } = this.replica
    this.#stopWaiting()
    if (!lacksAny(log, completions)) return
    const confirm = (): void => {
      this.#confirmed = completions
      this.#request()
    }
    let cancel: (() => void) | undefined
    // A store that is being opened has no replicator yet.
    const begin = (): void => {
      if (cancel || !replication.replicator) return
      cancel = ignore
      cancel = replication.replicator.whenSynced(confirm)
    }
    this.#stopWaiting = cancelAll(replication.changed.watch(begin), () => cancel?.())
    begin()
  }
}
