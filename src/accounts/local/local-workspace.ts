import { atLeast, type Role } from '../../access/roles.js'
import { rosterOf } from '../../access/roster/roster.js'
import type { Removal } from '../../access/roster/tree.js'
import { ACCOUNTS } from '../../base/account-limits.js'
import { Condition } from '../../base/async/condition.js'
import { ignore, type WaitOptions } from '../../base/async/waiting.js'
import { Emitter } from '../../base/emitter.js'
import { describe, hasCode, PlaitError } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import { addressOf } from '../../log/format/address.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { Log } from '../../log/log.js'
import type { Replica } from '../../stores/replica.js'
import { caughtUp } from '../../stores/wait-for-sync.js'
import type { AccountLog } from '../logs/account-log.js'
import type { KeyHome } from '../logs/keyrings.js'
import type { Listing, WorkspaceLog } from '../logs/workspace-log.js'
import { anchorsOf } from '../roster/copying.js'
import { extraUses } from '../roster/guests.js'
import { deviceIssuer, type Issuer } from '../roster/issuing.js'
import type { RemovalProgress, StoreListing, WorkspaceEvents } from '../types.js'
import { exchangeWithAccount, isCovered, keyOfAccount, removesDevice, wouldVoid } from './account-statements.js'
import { Chore } from './chore.js'
import type { Deadline } from './deadline.js'
import type { Device } from './device.js'
import {
  buildOnVoidWraps,
  closeGuests,
  isRemovalDue,
  spentGuests,
  unlessDenied,
  writeMissingCutoffs,
} from './log-upkeep.js'
import { outdatedRoles, removeMemberships } from './members.js'
import { RemovalJob, unfinishedIn } from './removal-job.js'
import { StoreStatements } from './store-statements.js'
import { Takeover } from './takeover.js'

export const listingOf = ({ manifest }: Listing): StoreListing => ({
  name: manifest.name,
  type: manifest.type,
  address: addressOf(manifest),
})

/** One workspace on this device: its log, its open stores, and the work that keeps them in step. */
export class LocalWorkspace implements KeyHome {
  readonly device: Device
  readonly records: WorkspaceLog
  readonly replica: Replica
  readonly log: Log
  readonly account: PublicKey
  readonly takeover: Takeover
  readonly events: Emitter<WorkspaceEvents> = new Emitter((error) => this.report(error))
  /** Notified after each round of upkeep, and each pass of the removals. */
  readonly changed = new Condition()
  /** Local work, which never waits for a peer. */
  readonly upkeep = new Chore(
    () => this.#keepUp().catch(unlessDenied),
    (error) => this.#fail(error),
  )
  readonly removals = new Chore(
    () => this.#job.pass().finally(() => this.changed.notify()),
    (error) => this.#fail(error),
  )
  readonly #accountLog: AccountLog
  readonly #job: RemovalJob
  readonly #stores = new Set<StoreStatements>()
  #listings: Map<Hash, Listing> | undefined
  /** The stores, and the troubles, that the app has been told of. */
  readonly #told: Set<string>
  #wasRemoved: boolean
  /** What the log was at the last `change` event. */
  #shown = ''
  #isStopped = false

  constructor(device: Device, accountLog: AccountLog, records: WorkspaceLog) {
    this.device = device
    this.records = records
    this.replica = records.replica
    this.log = records.replica.log
    this.account = keyOfAccount(accountLog)
    this.#accountLog = accountLog
    this.takeover = new Takeover(device, this.upkeep.request)
    this.#job = new RemovalJob(device, this)
    this.#told = new Set(this.listings.keys())
    this.#wasRemoved = this.isRemoved
    records.changed = () => {
      this.#listings = undefined
      // Keys may have come, which entries of the stores wait for.
      for (const { replica } of this.#stores) if (replica.materializer.viewState) replica.materializer.reached(0)
      this.upkeep.request()
    }
  }

  get name(): string | undefined {
    return this.records.find('NAME')
  }

  /** Unset if this device has no right here. */
  get issuer(): ReturnType<typeof deviceIssuer> {
    return deviceIssuer(this.log, this.device.signer)
  }

  get role(): Role | undefined {
    return this.issuer?.credential.role
  }

  get isRemoved(): boolean {
    const { index } = rosterOf(this.log)
    if (index.credentialsOf(this.device.signer.publicKey).length > 0) return !this.issuer
    return index.credentialsOf(this.account).length > 0 && anchorsOf(this.log, this.account).length === 0
  }

  /** Whether this device has ever had all that a peer had of the log, or has made it. */
  get hasSynced(): boolean {
    return this.records.find('SYNCED', this.device.identity.id) !== undefined
  }

  get listings(): ReadonlyMap<Hash, Listing> {
    this.#listings ??= new Map(this.records.records('STORE').map(({ value }) => [value.manifest.id, value]))
    return this.#listings
  }

  get storeManifests(): Manifest[] {
    return Array.from(this.listings.values(), ({ manifest }) => manifest)
  }

  mayRead({ scope }: Listing): boolean {
    return scope.members.length === 0 || scope.members.includes(this.account)
  }

  /** Whether a log is the workspace's own, or one of its stores. */
  has(log: Hash): boolean {
    const isOpen = ({ replica }: StoreStatements): boolean => replica.log.manifest.id === log
    return log === this.log.manifest.id || this.listings.has(log) || [...this.#stores].some(isOpen)
  }

  /** Takes a store that is opening, or was open before the workspace was. */
  async follow(replica: Replica): Promise<void> {
    const store = new StoreStatements(replica, this.log, this.device.signer.publicKey, this.upkeep.request)
    this.#stores.add(store)
    await store.exchange()
    this.upkeep.request()
  }

  /** A connection has come up, or a call wants the removals done. */
  hurry(): void {
    this.#job.hurry()
    this.upkeep.request()
  }

  progressed(progress: RemovalProgress): void {
    this.events.emit('progress', progress)
  }

  report(error: PlaitError): void {
    this.device.stores.context.report(error)
    this.events.emit('error', error)
  }

  /** Takes what connected peers have, before a decision that should not be made on half of the log. */
  async catchUp(deadline: Deadline): Promise<void> {
    await caughtUp(this.replica.replication, deadline())
    await this.replica.readable()
    await this.upkeep.run()
  }

  /** Carries this device's own removals as far as can be done now. */
  async carryOut(): Promise<void> {
    this.#job.hurry()
    await this.upkeep.run()
    await this.removals.run()
  }

  async keysSynced(options: WaitOptions | undefined, isComplete: boolean): Promise<void> {
    if (!isComplete || this.replica.status === 'syncing') await this.replica.synced(options)
    await this.upkeep.idle()
  }

  async synced(deadline: Deadline): Promise<void> {
    const { replica, takeover } = this
    const explain = (): string => `for a removal to reach the stores of ${describe(this.name)}. ${this.#job.obstacle}`
    takeover.urgent++
    try {
      for (let end = -1; end !== this.log.state.end; ) {
        await replica.synced(deadline())
        end = this.log.state.end
        this.#job.hurry()
        await this.upkeep.run()
        await this.records.shareKeys()
        await this.device.stores.context.waits.until<void>(deadline(), explain, (resolve) => {
          const check = (): unknown => unfinishedIn(this.log, this.device).length === 0 && resolve()
          check()
          return this.changed.watch(check)
        })
        const unlessClosed = (error: unknown): unknown => hasCode(error, 'CLOSED') || Promise.reject(error)
        await Promise.all(Array.from(this.#stores, (store) => store.replica.synced(deadline()).catch(unlessClosed)))
        await this.upkeep.idle()
      }
    } finally {
      takeover.urgent--
    }
  }

  stop(): void {
    this.#isStopped = true
    this.takeover.stop()
    this.records.changed = ignore
  }

  #fail(error: unknown): void {
    const fault = this.device.faultOf(error)
    if (!fault) return
    this.#once(`fault ${fault.code}`, fault)
    this.takeover.wakeIn(ACCOUNTS.retryMs)
  }

  #once(key: string, error: PlaitError): void {
    if (this.#told.has(key)) return
    this.#told.add(key)
    this.report(error)
  }

  async #keepUp(): Promise<void> {
    if (this.#isStopped) return
    try {
      if (await exchangeWithAccount(this.#accountLog, this.log, this.#heldBack())) await this.records.shareKeys()
      for (const store of this.#stores) {
        if (store.replica.isClosed) this.#stores.delete(store)
        else await store.exchange().catch((error: unknown) => store.replica.isClosed || Promise.reject(error))
      }
      const { issuer } = this
      if (issuer && this.name !== undefined) {
        await this.#writeRecords(issuer)
        await this.#enforce(issuer)
        this.removals.request()
      }
    } finally {
      this.#tell()
    }
  }

  /**
   * A device removal lists the statements that its issuer had seen. If that device had never seen this workspace, the
   * removal would void every member that the removed device let in, with all they wrote. So it stays out, and the app is told.
   */
  #heldBack(): Removal[] {
    const account = this.#accountLog
    const { log } = account.replica
    const { index } = rosterOf(this.log)
    const removals = rosterOf(log).standing.filter((placed) => removesDevice(log, placed))
    return removals.filter((removal) => {
      const { id } = removal.statement
      if (index.placesOf(id).length > 0 || isCovered(account, removal, this.log.manifest.id)) return false
      if (!this.hasSynced) return true
      if (!wouldVoid(this.log, removals, removal)) return false
      const message = `A device was removed by one that did not know ${describe(this.name)}, and can still use that workspace`
      this.#once(`held ${id}`, new PlaitError('ACCESS_DENIED', `${message}. Remove it again`))
      return true
    })
  }

  async #writeRecords({ credential }: NonNullable<LocalWorkspace['issuer']>): Promise<void> {
    const { records } = this
    if (!this.hasSynced && this.replica.status === 'synced') await records.record('SYNCED', null, null)
    // A thief may have put this key in a second account. The records below would then never show, and be written without end.
    if (credential.account !== this.account) return
    const name = this.#accountLog.find('NAME')
    const shown = records.find('PROFILE', keyToId(this.account))
    // A name that differs is left alone, since this device's account log may be the one that is behind.
    if (name !== undefined && shown === undefined && this.replica.isComplete && this.hasSynced)
      await records.record('PROFILE', null, name)
    // A store's listing is void if its creator was removed meanwhile, although others may have written in the store.
    for (const { replica } of atLeast(credential.role, 'write') && this.replica.isComplete ? this.#stores : []) {
      const { manifest, permissions } = replica.log
      if (this.hasSynced && !this.listings.has(manifest.id) && permissions.holds(this.device.signer.publicKey, 'write'))
        await records.record('STORE', null, manifest.bytes)
    }
  }

  async #enforce(issuer: Issuer): Promise<void> {
    const { device, log, takeover } = this
    const spent = spentGuests(device, issuer, this.replica, takeover)
    if (spent.length > 0) await closeGuests(device, issuer, spent, [log])
    for (const use of extraUses(issuer)) {
      if (!isRemovalDue(use, this.replica, takeover)) continue
      await removeMemberships(this, issuer, [use])
      const message = `An invite to ${describe(this.name)} was used twice. The second account, ${keyToId(use.account)}, was removed`
      this.report(new PlaitError('INVITE_USED', message))
    }
    const outdated = outdatedRoles(this, issuer).filter(({ statement }) => takeover.isDue(statement))
    if (outdated.length > 0) await removeMemberships(this, issuer, outdated)
    await writeMissingCutoffs(issuer, takeover)
    await buildOnVoidWraps(this.replica)
  }

  #tell(): void {
    if (this.#isStopped) return
    const names = new Set<string>()
    for (const [id, listing] of this.listings) {
      if (!this.mayRead(listing)) continue
      const { name } = listing.manifest
      if (names.has(name)) {
        const message = `Two stores of ${describe(this.name)} are named ${describe(name)}, since they were made apart with other options`
        this.#once(`name ${name}`, new PlaitError('ALREADY_EXISTS', `${message}. list() has both addresses`))
      }
      names.add(name)
      if (!this.#told.has(id)) this.events.emit('store', listingOf(listing))
      this.#told.add(id)
    }
    const wasRemoved = this.#wasRemoved
    this.#wasRemoved = this.isRemoved
    if (this.#wasRemoved && !wasRemoved) this.events.emit('removed')
    const state = `${this.log.state.digest} ${this.replica.isComplete}`
    if (state !== this.#shown) this.events.emit('change')
    this.#shown = state
    this.changed.notify()
  }
}
