// The problem: a removal takes effect in a store once a cutoff there says which entries stay. The stores are many, this
// device holds few of them, and it may go offline or be lost half way.
//
// Invariants:
// 1. All that says what is left to do is in the logs: a removal that stands and has no completion. So any device that may
//    carry it out can go on, at any time.
// 2. A cutoff is written only in a store that has just caught up with a peer, or that the app has been using (`Visits`).
// 3. The completion is issued only after this device's own cutoff is in every listed store, and a peer has them all.
//    Another device's cutoff would not do, since that device may be removed in its turn.
import { atLeast } from '../../access/roles.js'
import { rosterOf } from '../../access/roster/roster.js'
import { mayCarryOut } from '../../access/roster/standing.js'
import { isKind, isRemoval, type Removal } from '../../access/roster/tree.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { forEachAtOnce } from '../../base/async/read-ahead.js'
import { describe } from '../../base/errors.js'
import { backOffMs } from '../../base/runtime.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { Log } from '../../log/log.js'
import { caughtUp } from '../../stores/wait-for-sync.js'
import type { WorkspaceLog } from '../logs/workspace-log.js'
import { type Chain, chainOf, copy } from '../roster/copying.js'
import { deviceIssuer, endedBy, removalsIn, signed, writeCutoff } from '../roster/issuing.js'
import type { RemovalProgress } from '../types.js'
import type { Device } from './device.js'
import { ownChains } from './store-statements.js'
import type { Takeover } from './takeover.js'

export interface RemovalHost {
  readonly records: WorkspaceLog
  readonly takeover: Takeover
  readonly storeManifests: Manifest[]
  progressed(progress: RemovalProgress): void
}

/** The removals of members and devices in a workspace that this device could finish. */
export function unfinishedIn(log: Log, { signer }: Device): Removal[] {
  const credential = deviceIssuer(log, signer)?.credential
  const { now } = rosterOf(log)
  return removalsIn(log).filter(
    (removal) =>
      credential &&
      mayCarryOut(credential, removal) &&
      !now.isComplete(removal) &&
      endedBy(log, removal).some((held) => isKind(held, 'device', 'member')),
  )
}

/** Signs the completions of some removals in a workspace log, and stores them. */
export async function complete(log: Log, device: Device, removals: readonly Removal[]): Promise<void> {
  const issuer = deviceIssuer(log, device.signer)
  if (!issuer) return
  const sign = ({ statement }: Removal): Promise<Chain> =>
    signed(device.runtime, issuer, { kind: 'completion', removal: statement.id })
  await copy(log, await Promise.all(removals.map(sign)))
}

/** Carries the removals of one workspace into its stores. */
export class RemovalJob {
  /** Why the last pass did not finish, as a sentence. */
  obstacle = ''
  readonly #device: Device
  readonly #host: RemovalHost
  #failures = 0
  #notBefore = -Infinity

  constructor(device: Device, host: RemovalHost) {
    this.#device = device
    this.#host = host
  }

  /** Lets the next pass start at once, although the last has failed. */
  hurry(): void {
    this.#notBefore = -Infinity
  }

  async pass(): Promise<void> {
    const device = this.#device
    const { runtime } = device
    const { records, takeover } = this.#host
    const { log, replication } = records.replica
    const due = (): Removal[] => unfinishedIn(log, device).filter(({ statement }) => takeover.isDue(statement))
    if (due().length === 0) return
    if (runtime.elapsed() < this.#notBefore) return takeover.wakeIn(this.#notBefore - runtime.elapsed())
    let isDone = false
    try {
      await caughtUp(replication, { timeout: Infinity })
      isDone = await this.#carryOut(due())
    } finally {
      this.#failures = isDone ? 0 : this.#failures + 1
      const delayMs = isDone ? 0 : backOffMs(runtime, this.#failures)
      // Offline, only coming online can help, and that hurries the job.
      this.#notBefore = isDone ? -Infinity : device.isOnline ? runtime.elapsed() + delayMs : Infinity
      if (!isDone) takeover.wakeIn(delayMs)
    }
  }

  async #carryOut(removals: readonly Removal[]): Promise<boolean> {
    const device = this.#device
    const workspace = this.#host.records.replica.log
    const cut = async (log: Log): Promise<void> => {
      if (log !== workspace) await copy(log, this.#neededIn(log, removals))
      for (const { statement } of removals) await writeCutoff(log, statement.id, device.signer)
    }
    const hasWriters = removals.some((removal) =>
      endedBy(workspace, removal).some(({ role }) => atLeast(role, 'write')),
    )
    const stores = hasWriters ? this.#host.storeManifests : []
    const made = this.#host.records.records('STORE').filter(({ value }) => value.maker === device.signer.publicKey)
    const own = new Set(made.map(({ value }) => value.manifest.id))
    const missed: Manifest[] = []
    let done = 0
    await forEachAtOnce([workspace.manifest, ...stores], ACCOUNTS.visitsAtOnce, async (manifest) => {
      const isOwn = manifest === workspace.manifest || own.has(manifest.id)
      if (!(await device.visits.visit(manifest, cut, isOwn))) missed.push(manifest)
      else if (manifest !== workspace.manifest) this.#host.progressed({ done: ++done, total: stores.length })
    })
    if (missed.length > 0) {
      this.obstacle = `No peer has taken it for ${describe(missed[0].name)}${missed.length > 1 ? ` and ${missed.length - 1} more` : ''}`
      return false
    }
    await complete(workspace, device, removals)
    return true
  }

  /** The removals that bear on what a store holds, or on the chains that go into it now. The others come with its next open. */
  #neededIn(store: Log, removals: readonly Removal[]): Chain[] {
    const workspace = this.#host.records.replica.log
    const { index, now } = rosterOf(workspace)
    const chains = [
      ...ownChains(workspace, this.#device.signer.publicKey),
      ...removals
        .flatMap(({ statement }) => index.placesOf(statement.id).filter((placed) => now.stands(placed)))
        .map(chainOf),
    ]
    const present = new Set(
      [...chains.flat(), ...rosterOf(store).index.all.map(({ statement }) => statement)].map(({ id }) => id),
    )
    for (const id of present) {
      for (const removal of index.targeting(id).filter((placed) => isRemoval(placed) && now.stands(placed))) {
        chains.push(chainOf(removal))
        for (const statement of chainOf(removal)) present.add(statement.id)
      }
    }
    return chains
  }
}
