import type { WaitOptions } from '../base/async/waiting.js'
import type { Range } from '../base/containers/ranges.js'
import type { Emitter } from '../base/emitter.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { SIGNAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { Runtime } from '../base/runtime.js'
import type { Identity } from '../crypto/identity/identity.js'
import { Address } from '../log/format/address.js'
import type { Log } from '../log/log.js'
import type { LogRecord } from '../log/record.js'
import type { AccessEffects } from '../log/validation/access-effects.js'
import type { Cache } from '../storage/storage.js'
import type { CheckpointSettings } from './checkpoints/host.js'
import { loadCheckpointing } from './checkpoints/load.js'
import type { Upkeep } from './checkpoints/upkeep.js'
import type { KeyDistributor } from './encryption/key-distributor.js'
import type { Keyring } from './encryption/keyring.js'
import type { NonMemberWarning } from './encryption/non-member-warning.js'
import type { Passwords } from './encryption/passwords.js'
import { StoreEventEmitter } from './event-emitter.js'
import type { StoreEvents, SyncStatus } from './event-types.js'
import type { StoreExtension } from './extension.js'
import type { History } from './history.js'
import type { Invitations } from './members/invitations.js'
import { Membership, notPrivate } from './members/membership.js'
import type { LogEntry } from './operation.js'
import { OperationReader } from './operation-reader.js'
import { type NetworkHandle, Replication } from './replication.js'
import { Snapshots } from './snapshots/snapshots.js'
import { Materializer, type Resume } from './views/materializer.js'
import type { View, ViewState } from './views/view.js'
import type { Effects } from './views/view-applier.js'
import { StoreWriter } from './writer.js'

export const loadHistory = onDemand('reading the past', () => import('./history.js'))
export const loadInvitations = onDemand('invites', () => import('./members/invitations.js'))
export const loadEncryption = onDemand('private stores', () => import('./encryption/index.js'))

export interface ReplicaContext extends CheckpointSettings {
  /** Set for a private store. */
  encryption: Awaited<ReturnType<typeof loadEncryption>> | undefined
  /** Set for a log of an account or a workspace, in place of the usual one. */
  keyring?: Keyring
  runtime: Runtime
  identity: Identity
  cache: Cache | undefined
  /** Unset for a store that does not replicate. */
  networkHandle: NetworkHandle | undefined
  /** The `OpenStores` of the peer, for the parts above this layer that are handed only a store. */
  peer?: object
  /** Hears every `error` event. */
  report(error: PlaitError): void
  /** The store no longer needs its storage. */
  closed(): Promise<void>
  /** Removes the store's data, once it has closed and before it can be opened again. */
  erase(): Promise<void>
  /** Opens the store again once it has closed, on a new replica. */
  reopen?(): Promise<void>
  /** For a store that is opened again, the emitter that its listeners are on. */
  events?: Emitter<StoreEvents>
}

/** What a `StoreExtension`, and the type of store that has it, may use of the replica. */
export type ExtensionHost = Pick<
  Replica,
  | 'log'
  | 'address'
  | 'runtime'
  | 'membership'
  | 'writer'
  | 'replication'
  | 'events'
  | 'extension'
  | 'report'
  | 'isClosed'
> &
  Pick<Replica, 'checkOpen' | 'checkStatus' | 'readable' | 'rebuild' | 'saveIfDue'>

/** Connects the working parts of one open store, and opens and closes them in order. */
export class Replica {
  readonly log: Log
  readonly address: Address
  readonly runtime: Runtime
  readonly membership: Membership
  readonly writer = new StoreWriter(this)
  readonly reader: OperationReader
  readonly materializer: Materializer
  readonly snapshots: Snapshots
  readonly replication: Replication
  readonly emitter: StoreEventEmitter
  readonly events: Emitter<StoreEvents>
  /** Tells the app of a failure that no call is waiting for. */
  readonly report: (error: PlaitError) => void
  extension: StoreExtension | undefined
  /** Stores and closes the pages of a view that is on disk. */
  closePages: ((isDropped: boolean) => Promise<void>) | undefined
  readonly #name: string
  readonly context: ReplicaContext
  readonly #keyDistributor: KeyDistributor | undefined
  readonly #passwords: Passwords | undefined
  readonly #nonMember: NonMemberWarning | undefined
  #invitations: Invitations | undefined
  #upkeep: Upkeep | undefined
  /** Settles when `voided` has been emitted for all entries that have become void so far. */
  #told: Promise<void> | undefined
  #closed: PlaitError | undefined
  #closing: Promise<void> | undefined
  #dropped = false

  constructor(log: Log, context: ReplicaContext) {
    const { runtime, identity, cache, encryption } = context
    this.log = log
    this.address = new Address(log.manifest.cid, log.manifest.name)
    this.runtime = runtime
    this.#name = this.address.toString()
    this.context = context
    this.emitter = new StoreEventEmitter(this.#name, context.report, context.events)
    this.events = this.emitter.events
    const { report } = this.emitter
    this.report = report
    const keyring = context.keyring ?? (encryption && new encryption.Keyring(log, runtime, identity))
    const membership = new Membership(log, identity, keyring, (request) => {
      this.checkOpen()
      return this.writer.track(() => this.writer.append(request))
    })
    this.membership = membership
    this.reader = new OperationReader(log, this.#name, keyring)
    this.replication = new Replication(log, runtime, context.networkHandle)
    this.#keyDistributor = encryption && new encryption.KeyDistributor(membership, runtime, report)
    this.#passwords = encryption && new encryption.Passwords(runtime, membership)
    this.#nonMember = encryption && new encryption.NonMemberWarning(membership, report)
    this.snapshots = new Snapshots(log, { cache, keyring, report })
    this.materializer = new Materializer(this.reader, runtime, {
      applying: (local) => this.emitter.applying(local),
      applied: (effects, local, records) => this.#applied(effects, local, records),
      rebuilt: (earlier) => this.#rebuilt(earlier),
      failed: report,
    })
  }

  get peer(): object | undefined {
    return this.context.peer
  }

  get view(): View {
    return this.materializer.viewState.view
  }

  /** Throws for a public store. */
  get passwords(): Passwords {
    if (this.#passwords) return this.#passwords
    throw notPrivate(this.log)
  }

  async history(): Promise<History> {
    return new (await loadHistory()).History(this.reader)
  }

  async invitations(): Promise<Invitations> {
    const { Invitations } = await loadInvitations()
    const { log, runtime, membership, replication, report } = this
    const { identity } = this.context
    this.#invitations ??= new Invitations({ log, runtime, identity, membership, replication, report })
    return this.#invitations
  }

  async upkeep(): Promise<Upkeep> {
    const { Upkeep } = await loadCheckpointing()
    this.checkOpen()
    this.#upkeep ??= new Upkeep(this)
    return this.#upkeep
  }

  /** No entry waits for a key, or for its payload. */
  get isComplete(): boolean {
    return this.materializer.viewState.pending.size === 0
  }

  async open(createView: () => View, resume?: Resume): Promise<void> {
    const { log, events } = this
    this.reader.createView = createView
    await this.materializer.open(
      createView,
      resume ?? ((create, earlier) => (earlier ? undefined : this.snapshots.restore(create))),
    )
    this.checkOpen()
    if (log.lastDamage) this.report(log.lastDamage)
    log.observe({
      reset: (damage) => {
        if (damage) this.report(damage)
        else this.#keyDistributor?.check()
        this.#startUpkeep()
      },
      onAccessChange: (accessEffects) => this.#onAccessChange(accessEffects),
      dropped: (reason) => {
        this.#dropped = true
        this.#closing ??= this.#shutDown(reason)
      },
    })
    this.replication.start({
      joined: (peerId) => {
        events.emit('peer', peerId)
        this.#invitations?.retry()
        this.extension?.joined?.()
      },
      signalled: (bytes) => {
        if (bytes[0] === SIGNAL.joinRequest || bytes[0] === SIGNAL.joinReply) void this.#heardOfInvite(bytes)
        this.extension?.signalled?.(bytes)
      },
      rejected: (error, peerId) => events.emit('rejected', this.#name, error, peerId),
      failed: this.report,
      changed: () => this.checkStatus(),
      settle: async () => this.materializer.reached(log.state.end),
    })
    this.#keyDistributor?.check()
    this.#startUpkeep()
    if (!this.isComplete) this.emitter.afterOpen(() => this.#nonMember?.check(this.isComplete))
    this.emitter.opened(this.runtime)
  }

  get status(): SyncStatus {
    const { status } = this.replication
    return status === 'synced' && (this.extension?.hasUnsavedEdits || this.log.state.hasStranded) ? 'syncing' : status
  }

  /** Emits `status` if it has changed. */
  checkStatus(): void {
    const { status } = this
    if (status === this.emitter.status) return
    if (status === 'synced') this.#nonMember?.check(this.isComplete)
    this.emitter.statusChanged(status)
  }

  /** Waits for an attempt to become a member. It reports its own failure, so the non-member warning is held back. */
  async entering(attempt: Promise<void>): Promise<void> {
    const warning = this.#nonMember ?? { entering: 0 }
    warning.entering++
    await attempt.finally(() => warning.entering--)
  }

  get isClosed(): boolean {
    return this.#closed !== undefined
  }

  checkOpen(): void {
    if (this.#closed) throw this.#closed
  }

  /** Resolves once the view shows all that the log holds now. */
  async readable(): Promise<void> {
    const { materializer } = this
    await materializer.reached(this.log.state.end)
    if (this.#told) await this.#told
    if (materializer.halted) throw materializer.halted
  }

  /**
   * What a peer sends may make this device wrap keys for other members. Those are writes that the peer must get too, so
   * the wait starts over until a round passes in which the key distributor has begun none. Nor does a round count in
   * which entries were stranded or reattached, since they then have positions that it did not wait for.
   */
  synced(options: WaitOptions | undefined): Promise<void> {
    let rounds: number | undefined
    let damageState: unknown
    const before = (): Promise<unknown> => {
      rounds = this.#keyDistributor?.rounds
      damageState = this.log.state.damageState
      return this.writer.settled
    }
    const after = async (): Promise<boolean> => {
      // The peer may have sent the lost entries. The log reattaches stranded ones before any later task, so waiting for
      // one such task shows whether the damage is gone.
      if (this.log.state.hasStranded) await this.log.catchUp()
      if (this.log.state.hasStranded) throw this.log.damage
      if (this.log.state.missing.length > 0 && !(await (await loadCheckpointing()).awaitPayloads(this))) return false
      const keys = this.membership.keyring?.synced
      if (keys) await this.readable().then(() => keys(options, this.isComplete))
      await this.readable()
      return rounds === this.#keyDistributor?.rounds && damageState === this.log.state.damageState
    }
    return this.replication.synced(options, before, after)
  }

  saveIfDue(): void {
    const { current } = this
    if (current) this.snapshots.saveIfDue(current)
  }

  /** The view, if it shows exactly what the log holds. */
  get current(): ViewState | undefined {
    return this.materializer.current ? this.materializer.viewState : undefined
  }

  /** Opens the closed store again, on a new replica. Does nothing for a store that was dropped. */
  reopen(): Promise<void> | undefined {
    return this.#dropped ? undefined : this.context.reopen?.()
  }

  rebuild(): void {
    this.materializer.invalidate()
  }

  close(): Promise<void> {
    this.#closing ??= this.#shutDown()
    return this.#closing
  }

  async drop(): Promise<void> {
    this.#dropped = true
    await Promise.all([this.close(), this.context.erase()])
    this.materializer.clear()
  }

  async #shutDown(reason?: PlaitError): Promise<void> {
    const { materializer } = this
    this.#closed = reason ?? new PlaitError('CLOSED', `${describe(this.address.path)} is closed. Open it again first`)
    this.replication.interrupt(this.#closed)
    this.extension?.closing(this.#closed)
    this.#keyDistributor?.stop()
    materializer.windDown()
    await this.writer.settled
    await this.replication.stop(this.writer.end)
    await this.#told
    await this.log.close()
    await materializer.stop()
    await this.#upkeep?.close()
    await this.snapshots.close(this.#dropped ? undefined : this.current)
    await this.closePages?.(this.#dropped)
    await this.context.closed()
    this.emitter.closed()
  }

  #startUpkeep(): void {
    if (this.log.state.checkpoints || this.context.keepHistoryMs !== undefined)
      this.upkeep().catch((error: PlaitError) => this.#closed ?? this.report(error))
  }

  async #heardOfInvite(bytes: Uint8Array): Promise<void> {
    const invitations = await this.invitations().catch(this.report)
    if (invitations && !this.#closed) invitations.signalled(bytes)
  }

  #onAccessChange({ voided, access }: AccessEffects): void {
    if (voided.length > 0 && !this.#closed && this.events.listenerCount('voided') > 0) {
      this.#told = Promise.resolve(this.#told).then(() => this.#tellVoided(voided))
    }
    if (access.length > 0) this.#invitations?.retry()
    this.#keyDistributor?.check()
  }

  async #tellVoided(voided: readonly Range[]): Promise<void> {
    try {
      const entries: LogEntry[] = []
      for await (const entry of (await this.history()).within(voided, (writer) => this.membership.isMine(writer)))
        entries.push(entry)
      await this.materializer.reached(this.log.state.end)
      if (entries.length > 0) this.events.emit('voided', this.#name, entries)
    } catch (error) {
      if (!hasCode(error, 'CLOSED')) this.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot read the void entries'))
    }
  }

  #applied({ changes, operations, faults = [] }: Effects, local: boolean, records: readonly LogRecord[]): void {
    if (operations?.length) {
      this.emitter.progressed(operations, this.log.state.countBefore(records.at(-1)?.end ?? 0), this.replication.total)
    }
    this.#tell(changes, faults, local)
    this.snapshots.count(records)
    // A snapshot that is made in the middle of a long sync is out of date before it is written.
    if (local || !this.replication.isFarBehind) this.saveIfDue()
  }

  #rebuilt(earlier: View | undefined): void {
    this.snapshots.replayed(this.materializer.viewState, earlier !== undefined)
    if (!earlier) {
      this.extension?.opened?.()
      return
    }
    const isHeard = this.events.listenerCount('change') > 0
    this.#tell(isHeard ? (this.view.changesSince?.(earlier) ?? []) : undefined, [], false)
  }

  #tell(changes: unknown[] | undefined, faults: readonly PlaitError[], local: boolean): void {
    this.extension?.onViewUpdated(changes, local)
    this.emitter.changed(changes, faults, local)
    if (local) return
    if (this.emitter.status === 'synced') this.#nonMember?.check(this.isComplete)
    this.events.emit('replicated', this.#name)
  }
}
