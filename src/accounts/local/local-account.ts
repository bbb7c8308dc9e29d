import { decodeScope } from '../../access/roster/scope.js'
import { type Credential, isKind } from '../../access/roster/tree.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { Condition } from '../../base/async/condition.js'
import { ignore } from '../../base/async/waiting.js'
import { Emitter } from '../../base/emitter.js'
import { describe, PlaitError } from '../../base/errors.js'
import { backOffMs } from '../../base/runtime.js'
import type { Hash } from '../../codec/cid.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import { tagged } from '../../crypto/encryption/key-derivation.js'
import { seal, unseal } from '../../crypto/encryption/symmetric.js'
import { Identity } from '../../crypto/identity/identity.js'
import { addressOf } from '../../log/format/address.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { Log } from '../../log/log.js'
import type { Replica } from '../../stores/replica.js'
import { caughtUp } from '../../stores/wait-for-sync.js'
import { dialFor } from '../../transport/scoped-dial.js'
import { parseTarget } from '../../transport/target.js'
import type { AccountLog } from '../logs/account-log.js'
import type { WorkspaceLog } from '../logs/workspace-log.js'
import { copy } from '../roster/copying.js'
import { extraUses } from '../roster/guests.js'
import { checkStands, deviceIssuer, type Issuer, signedRemovals, writeCutoff } from '../roster/issuing.js'
import type { AccountEvents, WorkspaceInfo } from '../types.js'
import { coverageKey, keyOfAccount } from './account-statements.js'
import { AdoptedStores } from './adopted-stores.js'
import { Chore } from './chore.js'
import type { Deadline } from './deadline.js'
import type { Device } from './device.js'
import { LocalWorkspace } from './local-workspace.js'
import { closeGuests, isRemovalDue, lastOf, spentGuests, unlessDenied, writeMissingCutoffs } from './log-upkeep.js'
import { Takeover } from './takeover.js'

const linkKeyOf = ({ identity }: Device, { manifest }: Log): Uint8Array => identity.derive('link', manifest.id)

/** A link's secret as its device keeps it. Workspaces that were out of reach have their keys wrapped only for the link. */
export const sealLink = (device: Device, log: Log, seed: Uint8Array): Uint8Array =>
  seal(device.runtime, linkKeyOf(device, log), seed, tagged('link'))

/** The account of this device: its log, its workspaces, and the work that keeps them in step. */
export class LocalAccount {
  readonly device: Device
  readonly records: AccountLog
  readonly log: Log
  readonly key: PublicKey
  readonly workspaces = new Map<Hash, LocalWorkspace>()
  /** The workspace of each join or recovery that is under way. */
  readonly entering: Hash[] = []
  readonly adopted: AdoptedStores
  readonly takeover: Takeover
  readonly events: Emitter<AccountEvents> = new Emitter((error) => this.report(error))
  /** Local work, which never waits for a peer. */
  readonly upkeep = new Chore(
    () => this.#keepUp().catch(unlessDenied),
    (error) => this.#fail(error),
  )
  readonly #removals = new Chore(
    () => this.#carryOutInAdopted().finally(() => this.#changed.notify()),
    (error) => this.#fail(error),
  )
  readonly #changed = new Condition()
  /** The other identities for which workspaces may have wrapped this account's keys. */
  readonly #readers: Identity[] = []
  readonly #dialed = new Set<string>()
  #failures = 0
  #wasRemoved: boolean
  #shown = ''
  #isStopped = false

  constructor(device: Device, records: AccountLog) {
    this.device = device
    this.records = records
    this.log = records.replica.log
    this.key = keyOfAccount(records)
    this.takeover = new Takeover(device, this.upkeep.request)
    this.adopted = new AdoptedStores(device, records, this.upkeep.request)
    this.#wasRemoved = !this.issuer
    const sealed = records.find('LINKED', device.identity.id)?.sealed
    const seed = sealed && unseal(linkKeyOf(device, this.log), sealed, tagged('link'))
    if (seed) this.#readers.push(Identity.fromSeed(seed))
    records.changed = this.upkeep.request
    device.peer.events.on('connect', this.#hurry)
  }

  /** Unset if this device was removed. */
  get issuer(): ReturnType<typeof deviceIssuer> {
    return deviceIssuer(this.log, this.device.signer)
  }

  /** The workspaces that the account is not known to have been removed from. */
  get current(): LocalWorkspace[] {
    return [...this.workspaces.values()].filter(({ isRemoved }) => !isRemoved)
  }

  infoOf({ log, name }: LocalWorkspace): WorkspaceInfo {
    const recorded = this.records.records('WORKSPACE').find(({ value }) => value.manifest.id === log.manifest.id)
    return { address: addressOf(log.manifest), name: name ?? recorded?.value.name ?? '' }
  }

  /** Also reads the keys that workspaces have given to the account's own key, for as long as this process runs. */
  readAs(phrase: Identity): void {
    this.#readers.push(phrase)
    for (const { records } of this.workspaces.values()) records.keyring.add(phrase)
  }

  /** Takes a store that is opening. */
  async follow(replica: Replica): Promise<void> {
    const scope = decodeScope(replica.log.manifest.scope)
    if (scope.kind === 'adopted') await this.adopted.follow(replica)
    else if (scope.kind === 'store') await this.homeOf(replica.log.manifest)?.follow(replica)
  }

  /** The workspace of a store. A manifest that names one but has another owner is a stranger's. */
  homeOf({ scope: bytes, access }: Manifest): LocalWorkspace | undefined {
    const scope = decodeScope(bytes)
    const workspace = scope.kind === 'store' ? this.workspaces.get(scope.workspace) : undefined
    return String(workspace?.log.manifest.access.owner) === String(access.owner) ? workspace : undefined
  }

  /** Dials a relay for a workspace, its stores and the account log. Returns a function that undoes that. */
  dialFor(workspace: Hash, url: string): () => Promise<void> {
    const has = (log: Hash): boolean =>
      log === workspace || log === this.log.manifest.id || this.workspaces.get(workspace)?.has(log) === true
    return dialFor(this.device.peer.network, parseTarget(url), workspace, { has })
  }

  /** Whether a log is the account's own, or one of its workspaces or stores. */
  has(log: Hash): boolean {
    const isRecorded = this.records.records('WORKSPACE').some(({ value }) => value.manifest.id === log)
    const isStore = this.adopted.all.has(log) || [...this.workspaces.values()].some((workspace) => workspace.has(log))
    return log === this.log.manifest.id || isRecorded || isStore
  }

  report(error: PlaitError): void {
    this.device.stores.context.report(error)
    this.events.emit('error', error)
  }

  /** Takes what connected peers have of the account and its workspaces. */
  async catchUp(deadline: Deadline): Promise<void> {
    await caughtUp(this.records.replica.replication, deadline())
    await this.records.replica.readable()
    await this.upkeep.run()
    await Promise.all(this.current.map((workspace) => workspace.catchUp(deadline)))
    await this.upkeep.run()
  }

  /** Stores the removal of devices, keeping what stands in every log of the account. */
  async remove(issuer: Issuer, ended: readonly Credential[]): Promise<void> {
    const { device, records, log } = this
    const workspaces = [...this.workspaces.values()]
    const seen = [log, ...workspaces.map((workspace) => workspace.log)]
    const removals = (await signedRemovals(device.runtime, issuer, 'device removal', ended, seen)).map((chain) => {
      for (const { takeover } of [this, ...workspaces]) takeover.claim(lastOf(chain))
      return chain
    })
    for (const chain of removals) {
      for (const workspace of workspaces.filter(({ hasSynced }) => hasSynced))
        await records.record('COVERED', coverageKey(lastOf(chain).id, workspace.log.manifest.id), null)
    }
    await copy(log, removals)
    for (const chain of removals) checkStands(log, chain)
    if (!this.issuer) return
    // Offline, a cutoff could void the records of workspaces that the removed device has joined. `#enforce` writes it later.
    for (const chain of device.isOnline ? removals : []) await writeCutoff(log, lastOf(chain).id, device.signer)
    const { membership } = records.replica
    await membership.writeAccess((batch) =>
      records.keyring.prepare(batch, membership.signerFor('write', batch.permissions)),
    )
  }

  /** Carries this device's own removals as far as can be done now. */
  async carryOut(): Promise<void> {
    await this.upkeep.run()
    await Promise.all([this.#removals.run(), ...this.current.map((workspace) => workspace.carryOut())])
  }

  async synced(deadline: Deadline): Promise<void> {
    const explain = (): string => `for a removal to reach ${describe(this.adopted.unfinished[0]?.[0].manifest.name)}`
    this.takeover.urgent++
    try {
      for (let end = -1; end !== this.log.state.end; ) {
        await this.records.replica.synced(deadline())
        end = this.log.state.end
        await this.upkeep.run()
        await this.records.shareKeys()
        await Promise.all(this.current.map((workspace) => workspace.synced(deadline)))
        await this.device.stores.context.waits.until<void>(deadline(), explain, (resolve) => {
          const check = (): unknown => (!this.issuer || this.adopted.unfinished.length === 0) && resolve()
          check()
          return this.#changed.watch(check)
        })
        await this.upkeep.idle()
      }
    } finally {
      this.takeover.urgent--
    }
  }

  stop(): void {
    this.#isStopped = true
    this.takeover.stop()
    this.records.changed = ignore
    this.device.peer.events.off('connect', this.#hurry)
    for (const workspace of this.workspaces.values()) workspace.stop()
  }

  readonly #hurry = (): void => {
    this.upkeep.request()
    for (const workspace of this.workspaces.values()) workspace.hurry()
  }

  #fail(error: unknown): void {
    const fault = this.device.faultOf(error)
    if (!fault) return
    if (this.#failures++ === 0) this.report(fault)
    this.takeover.wakeIn(ACCOUNTS.retryMs)
  }

  async #keepUp(): Promise<void> {
    if (this.#isStopped) return
    try {
      await this.#openWorkspaces()
      for (const workspace of this.workspaces.values()) workspace.upkeep.request()
      await this.adopted.followAll()
      const { issuer } = this
      if (issuer) await this.#enforce(issuer)
    } finally {
      this.#tell()
    }
  }

  async #openWorkspaces(): Promise<void> {
    const { device, records } = this
    for (const url of records.find('LINKED', device.identity.id)?.relays ?? [])
      this.#dialOnce(url, () => dialFor(device.peer.network, parseTarget(url), this.log.manifest.id, this))
    for (const { value } of records.records('WORKSPACE')) {
      const { manifest, relays } = value
      for (const url of relays) this.#dialOnce(`${manifest.id}${url}`, () => this.dialFor(manifest.id, url))
      if (this.workspaces.has(manifest.id)) continue
      const log = await device.openLog<WorkspaceLog>(manifest, this.#readers)
      if (this.#isStopped) return
      const workspace = new LocalWorkspace(device, records, log)
      this.workspaces.set(manifest.id, workspace)
      for (const open of device.stores.manifests.filter((store) => this.homeOf(store) === workspace))
        await workspace.follow(device.stores.replicaOf(open.cid) as Replica)
      if (this.#shown) this.events.emit('workspace', this.infoOf(workspace))
      workspace.events.on('change', () => this.#tellOfWorkspaces())
    }
  }

  #dialOnce(key: string, dial: () => unknown): void {
    if (this.#dialed.has(key) || !this.device.dialsRelays || !this.device.stores.context.networkHandle) return
    this.#dialed.add(key)
    try {
      dial()
    } catch (error) {
      this.#fail(error)
    }
  }

  async #enforce(issuer: Issuer): Promise<void> {
    const { device, takeover } = this
    const spent = spentGuests(device, issuer, this.records.replica, takeover)
    const seen = [this.log, ...Array.from(this.workspaces.values(), ({ log }) => log)]
    if (spent.length > 0) await closeGuests(device, issuer, spent, seen)
    for (const use of extraUses(issuer)) {
      if (!isKind(use, 'device') || !isRemovalDue(use, this.records.replica, takeover)) continue
      await this.remove(issuer, [use])
      const message = `A link for a new device was used twice. The second device, ${keyToId(use.statement.subject)}, was removed`
      this.report(new PlaitError('INVITE_USED', message))
    }
    if (this.records.replica.status === 'synced') await writeMissingCutoffs(issuer, takeover)
    if (this.adopted.unfinished.length > 0) this.#removals.request()
  }

  async #carryOutInAdopted(): Promise<void> {
    let isDone = true
    for (const [record, removals] of this.issuer ? this.adopted.unfinished : []) {
      const due = removals.filter(({ statement }) => this.takeover.isDue(statement))
      if (due.length > 0 && !(await this.adopted.carryOut(record, due))) isDone = false
    }
    this.#failures = isDone ? 0 : this.#failures + 1
    if (!isDone) this.takeover.wakeIn(backOffMs(this.device.runtime, this.#failures))
  }

  #tellOfWorkspaces(): void {
    const listed = this.current.map(({ name }) => name)
    const state = JSON.stringify([this.log.state.digest, this.records.replica.isComplete, listed])
    if (this.#shown && state !== this.#shown) this.events.emit('change')
    this.#shown = state
  }

  #tell(): void {
    if (this.#isStopped) return
    const wasRemoved = this.#wasRemoved
    this.#wasRemoved = !this.issuer
    if (this.#wasRemoved && !wasRemoved) this.events.emit('removed')
    this.#tellOfWorkspaces()
    this.#changed.notify()
  }
}
