import { ignore, type WaitOptions } from '../base/async/waiting.js'
import type { Range } from '../base/containers/ranges.js'
import { Emitter } from '../base/emitter.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { SIGNAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { Runtime } from '../base/runtime.js'
import type { Hash } from '../codec/cid.js'
import type { Identity } from '../crypto/identity/identity.js'
import { Address } from '../log/format/address.js'
import { splitPayload } from '../log/format/chunking.js'
import type { Entry } from '../log/format/entry.js'
import { weightOf } from '../log/format/pack.js'
import type { Log, WriteRequest } from '../log/log.js'
import type { LogRecord } from '../log/record.js'
import type { AccessEffects } from '../log/validation/access-effects.js'
import type { WriteContext } from '../log/write-context.js'
import type { Cache } from '../storage/storage.js'
import type { KeyDistributor } from './encryption/key-distributor.js'
import type { NonMemberWarning } from './encryption/non-member-warning.js'
import type { Passwords } from './encryption/passwords.js'
import type { StoreEvents, SyncStatus } from './events.js'
import type { History } from './history.js'
import type { Invitations } from './members/invitations.js'
import { type Commit, Membership, notPrivate } from './members/membership.js'
import { type LogEntry, Operation } from './operation.js'
import { OperationReader } from './operation-reader.js'
import { type NetworkHandle, Replication } from './replication.js'
import { Snapshots } from './snapshots/snapshots.js'
import { Materializer } from './views/materializer.js'
import type { View } from './views/view.js'
import type { Effects, ViewState } from './views/view-applier.js'
import { WriteQueue } from './write-queue.js'

export const loadHistory = onDemand('reading the past', () => import('./history.js'))
export const loadInvitations = onDemand('invites', () => import('./members/invitations.js'))
export const loadEncryption = onDemand('private stores', () => import('./encryption/index.js'))

export interface ReplicaContext {
  /** Set for a private store. */
  encryption: Awaited<ReturnType<typeof loadEncryption>> | undefined
  runtime: Runtime
  identity: Identity
  cache: Cache | undefined
  /** Unset for a store that does not replicate. */
  networkHandle: NetworkHandle | undefined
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

/** A part of a store that keeps state of its own beside the view. */
export interface StoreExtension {
  /** The first view has been built. What it holds is the starting state, and is not reported as a change. */
  opened?(): void
  /**
   * The view has changed, or was replaced. This is called before the `change` event, with the same `changes` if anyone
   * listens to that.
   */
  shown(changes: unknown[] | undefined, local: boolean): void
  /** No further write is accepted. */
  closing(reason: PlaitError): void
  /** A peer that has the store open was found. */
  joined?(): void
  signalled?(bytes: Uint8Array): void
  /**
   * The extension shows edits that are not in the log yet, so the store is not `synced`. Call `checkStatus` when this
   * changes.
   */
  readonly hasUnsavedEdits?: boolean
}

/** The working parts of one open store: its log, view, snapshots and replication, and the events that they cause. */
export class Replica {
  readonly log: Log
  readonly address: Address
  readonly membership: Membership
  readonly events: Emitter<StoreEvents>
  readonly replication: Replication
  readonly writes = new WriteQueue()
  readonly runtime: Runtime
  readonly snapshots: Snapshots
  readonly commit: Commit = (request) => this.accept(() => this.#append(request))
  extension: StoreExtension | undefined
  readonly #name: string
  readonly #context: ReplicaContext
  readonly #reader: OperationReader
  readonly #keyDistributor: KeyDistributor | undefined
  readonly #passwords: Passwords | undefined
  readonly #nonMember: NonMemberWarning | undefined
  readonly #materializer: Materializer<View>
  #invitations: Invitations | undefined
  #createView: () => View = () => ({ apply: ignore })
  #status: SyncStatus = 'offline'
  /** The position after this device's last write. */
  #writtenTo = 0
  /** Errors from the open itself, held until the caller has had the chance to listen. */
  #early: (() => void)[] | undefined = []
  /** Settles when `voided` has been emitted for all entries that have become void so far. */
  #told: Promise<void> | undefined
  #closed: PlaitError | undefined
  #closing: Promise<void> | undefined
  #dropped = false
  /** The count of entries that has been reported so far, while `replicate.progress` is being emitted. */
  progress: number | undefined

  constructor(log: Log, context: ReplicaContext) {
    this.log = log
    this.address = new Address(log.manifest.cid, log.manifest.name)
    this.#name = this.address.toString()
    this.#context = context
    const { runtime, identity, cache, encryption } = context
    const { commit } = this
    const report = (error: PlaitError): void => this.report(error)
    const keyring = encryption && new encryption.Keyring(log, runtime, identity)
    const membership = new Membership(log, identity, keyring, commit)
    const reader = new OperationReader(log, this.#name, keyring)
    const replication = new Replication(log, runtime, context.networkHandle)
    this.events = context.events ?? new Emitter(report)
    this.runtime = runtime
    this.membership = membership
    this.#reader = reader
    this.replication = replication
    this.#keyDistributor = encryption && new encryption.KeyDistributor(membership, runtime, commit, report)
    this.#passwords = encryption && new encryption.Passwords(log, runtime, membership, commit)
    this.#nonMember = encryption && new encryption.NonMemberWarning(log, membership, report)
    this.snapshots = new Snapshots(log, { cache, keyring, report })
    this.#materializer = new Materializer(log, reader, runtime, () => this.#createView(), {
      applying: (local) => this.#applying(local),
      applied: (effects, local, records) => this.#applied(effects, local, records),
      rebuilt: (earlier) => this.#rebuilt(earlier),
      failed: report,
    })
  }

  get view(): View {
    return this.#materializer.shown.view
  }

  /** Throws for a public store. */
  get passwords(): Passwords {
    if (this.#passwords) return this.#passwords
    throw notPrivate(this.log)
  }

  async history(): Promise<History> {
    return new (await loadHistory()).History(this.log, this.#reader, this.#name)
  }

  async invitations(): Promise<Invitations> {
    const { Invitations } = await loadInvitations()
    const { log, runtime, membership, replication, commit } = this
    const report = (error: PlaitError): void => this.report(error)
    const { identity } = this.#context
    this.#invitations ??= new Invitations({ log, runtime, identity, membership, replication, commit, report })
    return this.#invitations
  }

  /** No entry waits for a key. */
  get isComplete(): boolean {
    return this.#materializer.shown.pending.size === 0
  }

  async open(createView: () => View): Promise<void> {
    const { log, events } = this
    this.#createView = createView
    await this.#materializer.open((create) => this.snapshots.restore(create))
    this.checkOpen()
    if (log.damage) this.report(log.damage)
    log.observe({
      onAppend: ignore,
      reset: (damage) => (damage ? this.report(damage) : this.#keyDistributor?.check()),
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
      failed: (error) => this.report(error),
      changed: () => this.checkStatus(),
      settle: async () => this.#materializer.reached(log.state.end),
    })
    this.#keyDistributor?.check()
    if (!this.isComplete) this.#announce(() => this.#nonMember?.check(this.isComplete))
    if (this.#early?.length) this.runtime.setTimer(0, () => this.#flushEarly())
    else this.#early = undefined
  }

  get status(): SyncStatus {
    const { status } = this.replication
    return status === 'synced' && (this.extension?.hasUnsavedEdits || this.#hasStranded) ? 'syncing' : status
  }

  /** The store shows stranded entries, which descend from a lost entry and so cannot be sent to peers. */
  get #hasStranded(): boolean {
    return this.log.state.damageState.stranded.length > 0
  }

  /** Emits `status` if it has changed. */
  checkStatus(): void {
    const { status } = this
    if (status === this.#status) return
    if (status === 'synced') this.#nonMember?.check(this.isComplete)
    this.#status = status
    this.events.emit('status', this.#name, status)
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
    const materializer = this.#materializer
    await materializer.reached(this.log.state.end)
    if (this.#told) await this.#told
    if (materializer.halted) throw materializer.halted
  }

  /**
   * What a peer sends may make this device wrap keys for other members. Those are writes that the peer must get too, so
   * the wait starts over until a round passes in which the key distributor has begun none.
   */
  synced(options: WaitOptions | undefined): Promise<void> {
    let rounds: number | undefined
    const before = (): Promise<unknown> => {
      rounds = this.#keyDistributor?.rounds
      return this.writes.settled
    }
    const after = async (): Promise<boolean> => {
      // The peer may have sent the lost entries. The log reattaches stranded ones before any later task, so waiting for
      // one such task shows whether the damage is gone.
      if (this.#hasStranded) await this.log.catchUp()
      if (this.#hasStranded) throw this.log.damage
      await this.readable()
      return rounds === this.#keyDistributor?.rounds
    }
    return this.replication.synced(options, before, after)
  }

  async write(payload: Uint8Array): Promise<Hash> {
    return (await this.accept(() => this.store([payload])))[0]
  }

  /** Counts `work` as a write that has started: a pause holds it back, and a close waits for it. */
  accept<T>(work: () => Promise<T>): Promise<T> {
    this.checkOpen()
    return this.writes.run(work)
  }

  /** Makes an entry of each payload, and stores all of them or none. Call it only inside work passed to `accept`. */
  async store(payloads: readonly Uint8Array[], voidParents?: WriteRequest<unknown>['voidParents']): Promise<Hash[]> {
    const { membership, events } = this
    const compose = (writeContext: WriteContext): Entry[] => {
      const signer = membership.signerFor('write', writeContext.permissions)
      return payloads.map((payload) => {
        const parts = splitPayload(membership.keyring?.seal(writeContext, signer, payload) ?? payload)
        return parts.map((part) => writeContext.write(part, signer))[parts.length - 1]
      })
    }
    const weight = payloads.reduce((total, payload) => total + weightOf({ payload, parents: [] }), 0)
    return (await this.#append({ weight, voidParents, compose })).map((entry, index) => {
      if (events.listenerCount('write') > 0) {
        const written = new Operation(this.#name, entry, payloads[index], 1).toEntry()
        events.emit('write', this.#name, written.hash, written, [written])
      }
      return entry.hash
    })
  }

  saveIfDue(): void {
    const { current } = this
    if (current) this.snapshots.saveIfDue(current)
  }

  /** The view, if it shows exactly what the log holds. */
  get current(): ViewState | undefined {
    return this.#materializer.current ? this.#materializer.shown : undefined
  }

  /** Opens the closed store again, on a new replica. Does nothing for a store that was dropped. */
  reopen(): Promise<void> | undefined {
    return this.#dropped ? undefined : this.#context.reopen?.()
  }

  rebuild(): void {
    this.#materializer.invalidate()
  }

  close(): Promise<void> {
    this.#closing ??= this.#shutDown()
    return this.#closing
  }

  async drop(): Promise<void> {
    this.#dropped = true
    await Promise.all([this.close(), this.#context.erase()])
    this.#materializer.clear()
  }

  async #shutDown(reason?: PlaitError): Promise<void> {
    const materializer = this.#materializer
    this.#closed = reason ?? new PlaitError('CLOSED', `${describe(this.address.path)} is closed. Open it again first`)
    this.replication.interrupt(this.#closed)
    this.extension?.closing(this.#closed)
    this.#keyDistributor?.stop()
    materializer.windDown()
    await this.writes.settled
    await this.replication.stop(this.#writtenTo)
    await this.#told
    await this.log.close()
    await materializer.stop()
    await this.snapshots.close(this.#dropped ? undefined : this.current)
    await this.#context.closed()
    this.#flushEarly()
    this.events.emit('closed', this.#name)
  }

  report(error: PlaitError): void {
    this.#context.report(error)
    this.#announce(() => this.events.emit('error', error))
  }

  async #append<T>(request: WriteRequest<T>): Promise<T> {
    const materializer = this.#materializer
    if (materializer.halted) throw materializer.halted
    const { result, end } = await this.log.append(request)
    this.#writtenTo = end
    const applied = materializer.reached(end)
    if (applied) await applied
    return result
  }

  async #heardOfInvite(bytes: Uint8Array): Promise<void> {
    const invitations = await this.invitations().catch((error: PlaitError) => this.report(error))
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
      await this.#materializer.reached(this.log.state.end)
      if (entries.length > 0) this.events.emit('voided', this.#name, entries)
    } catch (error) {
      if (!hasCode(error, 'CLOSED')) this.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot read the void entries'))
    }
  }

  #announce(emit: () => void): void {
    if (this.#early) this.#early.push(emit)
    else emit()
  }

  #flushEarly(): void {
    const early = this.#early ?? []
    this.#early = undefined
    for (const emit of early) emit()
  }

  #applying(local: boolean): Effects {
    const { events } = this
    if (!local) events.emit('replicate', this.#name)
    const changes: unknown[] = []
    return {
      // A getter, because applying can pause to read other entries, and the app may begin to listen meanwhile.
      get changes() {
        return events.listenerCount('change') > 0 ? changes : undefined
      },
      pausing: () => changes.length > 0 && events.emit('change', this.#name, changes.splice(0), { local }),
      operations: !local && events.listenerCount('replicate.progress') > 0 ? [] : undefined,
      faults: [],
    }
  }

  #applied({ changes, operations = [], faults = [] }: Effects, local: boolean, records: readonly LogRecord[]): void {
    const { events, log } = this
    const total = operations.length > 0 ? this.replication.total : 0
    this.progress = Math.max(0, log.state.countBefore(records.at(-1)?.end ?? 0) - operations.length)
    for (const operation of operations) {
      const entry = operation.toEntry()
      events.emit('replicate.progress', this.#name, entry.hash, entry, ++this.progress, total)
    }
    this.progress = undefined
    this.#tell(changes, faults, local)
    this.snapshots.count(records)
    this.saveIfDue()
  }

  #rebuilt(earlier: View | undefined): void {
    this.snapshots.replayed(this.#materializer.shown, earlier !== undefined)
    if (!earlier) {
      this.extension?.opened?.()
      return
    }
    const isHeard = this.events.listenerCount('change') > 0
    this.#tell(isHeard ? (this.view.changesSince?.(earlier) ?? []) : undefined, [], false)
  }

  #tell(changes: unknown[] | undefined, faults: readonly PlaitError[], local: boolean): void {
    this.extension?.shown(changes, local)
    for (const fault of faults) this.events.emit('rejected', this.#name, fault, undefined)
    if (changes?.length) this.events.emit('change', this.#name, changes, { local })
    if (local) return
    if (this.#status === 'synced') this.#nonMember?.check(this.isComplete)
    this.events.emit('replicated', this.#name)
  }
}
