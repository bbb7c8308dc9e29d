// The problem: two peers must bring their copies of a log level and keep them so, while either may close the log, lose
// entries or refuse a pack. A channel tracks that for one log on one link. Each direction is a push: `Sender` sends
// what the peer lacks, and `Receiver` takes what the peer sends.
//
//   waiting  This side has sent its summary (`open` or `state`), and has not had the peer's.
//   active   The peer's summary has come (`compare`), in any phase. Entries flow.
//   paused   The peer has closed the log (`pause`) or declined it (`decline`). After a decline, `retry` opens again.
//
// Invariants:
// 1. There is at most one `Sender`. Each summary from the peer replaces it with one that reconciles from scratch, so
//    any doubt about what the peer holds is settled by exchanging summaries again (`restart`).
// 2. The peer's requests are served only while the channel is active.
// 3. `live` is sent once the peer has stored all that this log held when the peer's summary came.
// 4. `sync` is answered with `synced` once the peer has stored all that this log held after the `sync` came. A side
//    asks only when its own entries are stored, so the answer means that both directions are done.
// 5. After this side has lost or turned away a pack for its own reasons, a later pack with a missing parent does not
//    count against the peer, until the peer has reconciled again and sent `live`.
//
// Example: A dials B. A has one entry, `a`, and B's log is empty.
//   A -> B  open(summary)    A is waiting. B becomes active.
//   B -> A  state(summary)   A becomes active.
//   B -> A  live             B had nothing to send, so A is `caughtUp`.
//   A -> B  pack(a)          B stores it and sends `ack`. A's `flushedTo` reaches the end of its log: A is `inStep`.
//   A -> B  live             B is `caughtUp` and `inStep`. New entries are now pushed as they are appended.
import { isPermissionChange } from '../../access/permissions.js'
import { ignore } from '../../base/async/waiting.js'
import { describe, isStorageFault, PlaitError, toPlaitError } from '../../base/errors.js'
import { LOCAL, SYNC } from '../../base/limits.js'
import { backOffMs, jittered, type Runtime } from '../../base/runtime.js'
import type { AppendedRecord } from '../../log/batch.js'
import type { Link } from '../link/link.js'
import { type MessageOf, type RequestMessage, type Summary, toBits } from '../link/messages.js'
import { Refusal } from '../link/request-scheduler.js'
import type { LogReplicator, SyncWaiter } from '../log-replicator.js'
import { Receiver } from './receiver.js'
import { summarize } from './reconciliation.js'
import { Sender } from './sender.js'

/** One log on one link, for as long as this side has the log open. Both sides run the same code. */
export class Channel {
  readonly link: Link
  readonly id: number
  readonly replicator: LogReplicator
  /** See the top of this file. */
  phase: 'waiting' | 'paused' | 'active' = 'waiting'
  /** The peer has sent everything that it had when the two last compared. */
  caughtUp = false
  /** How many entries the peer last said it had. */
  peerCount = 0
  /** Why sending has stopped, if it has. */
  failure: PlaitError | undefined
  /** Set while a relay turns the log or its entries away, until the next try. */
  refusal: PlaitError | undefined
  readonly #runtime: Runtime
  readonly #receiver: Receiver
  #sender: Sender | undefined
  /** The position at which to tell the peer that it has caught up. */
  #liveAt: number | undefined
  #failures = 0
  #cancelRetry: () => void = ignore
  /**
   * Set when this side's storage loses entries or has no room for a pack. The peer does not know, so its next packs may
   * lack parents here. It moves from `new` to its second value at the peer's next summary, and is cleared by the `live`
   * that follows.
   */
  #loss: 'new' | 'recovering' | undefined
  /**
   * How many times `#loss` has been cleared. `live` is handled at once, while earlier packs may still be queued for
   * storage. Comparing the count from when a pack came with the present one lets those packs be excused too.
   */
  #recoveryEpoch = 0
  /** The `sync` that this side has sent, and the callers that its `synced` will resolve. */
  #syncAsked: { id: number; waiters: SyncWaiter[] } | undefined
  /** The peer's unanswered `sync`, and the position that `flushedTo` must reach before `synced` is sent. */
  #syncToAnswer: { id: number; upTo: number } | undefined
  #settling = false
  /** The position of the last revocation or undo that the peer's full quota has held up, or -1. */
  #blockedRevocation = -1

  constructor(link: Link, id: number, replicator: LogReplicator, runtime: Runtime) {
    this.link = link
    this.id = id
    this.replicator = replicator
    this.#runtime = runtime
    this.#receiver = new Receiver(replicator, link.required)
  }

  /** The peer has stored every entry below this position. */
  get flushedTo(): number {
    return this.#sender?.flushedTo ?? -1
  }

  /** Neither side has anything more to send. */
  get inStep(): boolean {
    return this.caughtUp && this.flushedTo >= this.replicator.log.state.end
  }

  /** Entries are on their way, or may soon be. */
  get busy(): boolean {
    return this.phase !== 'paused' && !this.failure && !this.inStep
  }

  /** For the side that dialed. */
  open(): void {
    const { hops, log } = this.replicator
    this.phase = 'waiting'
    this.link.send({ type: 'open', channel: this.id, log: log.manifest.id, hops, summary: summarize(log) })
  }

  /** The peer does not take this log now, and has forgotten the channel. */
  declined(message: MessageOf<'decline'>): void {
    const { failure, link, replicator } = this
    this.pause()
    this.failure = failure
    this.#backOff(new Refusal(link.peerId, message, `the store ${describe(replicator.log.manifest.name)}`))
  }

  /** Tries again at once, if the peer has turned the log or its entries away. */
  retry(): void {
    if (!this.refusal) return
    this.#stopSending()
    if (this.phase === 'paused') this.open()
    else this.restart()
  }

  /** Starts reconciliation over, in both directions. */
  restart(): void {
    this.#stopSending()
    this.caughtUp = false
    this.#receiver.hasDeclined = false
    this.link.send({ type: 'state', channel: this.id, wantsReply: true, summary: summarize(this.replicator.log) })
  }

  /** Stored entries were lost. The peer may send entries that descend from them until it has reconciled again. */
  damaged(): void {
    this.#loss = 'new'
  }

  /** Takes the peer's summary, makes the channel active, and starts a new `Sender` from that summary. */
  compare(peer: Summary, wantsReply: boolean): void {
    const { log, listener } = this.replicator
    this.#stopSending()
    this.#loss &&= 'recovering'
    this.peerCount = peer.count
    if (wantsReply) {
      const summary = summarize(log)
      if (summary.digest === peer.digest) summary.heads = []
      this.caughtUp = false
      this.link.send({ type: 'state', channel: this.id, wantsReply: false, summary })
    }
    this.#sender = new Sender(log, this.id, this.link.requests.queue(), {
      peerId: this.link.peerId,
      isAwaited: () =>
        !listener.allowsDelayedAcks ||
        this.link.dialed ||
        this.#liveAt !== undefined ||
        this.#syncToAnswer !== undefined,
      delivered: () => {
        this.link.hasCarriedEntries = true
      },
      progressed: () => this.advance(),
      failed: (error) => this.#failed(error),
    })
    this.#liveAt = log.state.end
    void this.#sender.start(peer, this.#blockedRevocation)
    if (this.phase !== 'active') {
      this.phase = 'active'
      listener.joined(this.link.peerId)
    }
    listener.changed()
  }

  /** The log has a new permission change, so entries that either side turned down may be acceptable now. */
  onPermissionChange(): void {
    this.#receiver.onPermissionChange()
    if (this.#receiver.hasDeclined && this.phase === 'active') this.restart()
    else this.retry()
  }

  receive(message: MessageOf<'live' | 'sync' | 'synced' | 'signal'>): void {
    if (message.type === 'signal') {
      this.replicator.pass(message.bytes, message.hops + 1, this)
      return
    }
    if (message.type === 'live') {
      this.caughtUp = this.phase === 'active'
      if (this.#loss === 'recovering') {
        this.#loss = undefined
        this.#recoveryEpoch++
      }
      this.#receiver.forget()
    } else if (message.type === 'sync') void this.#answerSync(message.id)
    else if (message.id === this.#syncAsked?.id) {
      for (const waiter of this.#syncAsked.waiters) waiter.resolve()
      this.#syncAsked = undefined
    }
    this.advance()
  }

  async serve(message: Exclude<RequestMessage, { type: 'consents' }>): Promise<Uint8Array> {
    const { log } = this.replicator
    // The request was sent before this side closed the log. If the log has been opened again since, the request may
    // depend on an earlier one that was refused in between.
    if (this.phase !== 'active') throw new PlaitError('CLOSED', 'the store was closed')
    const recoveryEpoch = this.#recoveryEpoch
    try {
      if (message.type === 'ask') return toBits((await log.locate(message.hashes)).map(Boolean))
      if (message.type === 'offer') return await this.#receiver.consider(message.pack)
      return await this.#receiver.take(message.pack, this.#sender ?? this)
    } catch (error) {
      throw this.#refuse(toPlaitError(error, 'STORAGE_FAILED', 'Cannot take entries from a peer'), recoveryEpoch)
    }
  }

  onAppend(appended: readonly AppendedRecord[]): void {
    this.#sender?.onAppend(appended)
  }

  /** Sends each of `live`, `synced` and `sync` whose position `flushedTo` has reached. */
  advance(): void {
    const { flushedTo, replicator, link, id: channel } = this
    if (this.#liveAt !== undefined && flushedTo >= this.#liveAt) {
      this.#liveAt = undefined
      this.#failures = 0
      this.failure = undefined
      link.send({ type: 'live', channel })
    }
    if (this.#syncToAnswer && flushedTo >= this.#syncToAnswer.upTo) {
      link.send({ type: 'synced', channel, id: this.#syncToAnswer.id })
      this.#syncToAnswer = undefined
    }
    const waiters =
      this.#syncAsked || replicator.waiters.size === 0
        ? []
        : [...replicator.waiters].filter(({ upTo }) => upTo <= flushedTo)
    if (waiters.length > 0) {
      this.#syncAsked = { id: link.nextId(), waiters }
      link.send({ type: 'sync', channel, id: this.#syncAsked.id })
    }
    replicator.listener.changed()
  }

  /** The peer has closed the log, or the channel is ending. */
  pause(): void {
    this.#stopSending()
    this.phase = 'paused'
    this.caughtUp = false
    this.failure = undefined
    this.#failures = 0
    this.#syncToAnswer = undefined
    this.#receiver.forget()
  }

  #stopSending(): void {
    this.#sender?.stop()
    this.#sender = undefined
    this.#cancelRetry()
    this.#syncAsked = undefined
    this.refusal = undefined
  }

  /**
   * The position to reach is unknown (`Infinity`) until `listener.settle` has finished, since a relay may first fetch
   * entries from shared storage or from the relays that it has dialed.
   */
  async #answerSync(id: number): Promise<void> {
    this.#syncToAnswer = { id, upTo: Infinity }
    if (this.#sender?.hasDelayedAcks) this.link.ping()
    if (this.#settling) return
    this.#settling = true
    while (this.#syncToAnswer?.upTo === Infinity) {
      const syncToAnswer = this.#syncToAnswer
      await this.replicator.listener.settle()
      syncToAnswer.upTo = this.replicator.log.state.end
    }
    this.#settling = false
    if (this.phase === 'active') this.advance()
  }

  /**
   * Decides whether a failed request is this side's fault or the peer's, and gives the error to refuse it with.
   * `recoveryEpoch` is the value of `#recoveryEpoch` when the request came.
   */
  #refuse(error: PlaitError, recoveryEpoch: number): PlaitError {
    const { listener } = this.replicator
    if (error.code === 'CLOSED') return error
    // The packs behind one that storage lost are not the peer's fault.
    const followsLoss = this.#loss || recoveryEpoch < this.#recoveryEpoch
    if (followsLoss && error.code === 'MISSING_PARENT') return new PlaitError('STORAGE_FAILED', error.message)
    if (error.code === 'LIMIT_EXCEEDED') this.#loss = 'new'
    else if (isStorageFault(error)) {
      if (this.#loss !== 'new') listener.failed(error)
      this.#loss = 'new'
    } else {
      listener.rejected(error, this.link.peerId)
      this.link.countBadPack()
    }
    return error
  }

  /**
   * The peer's quota is full. A revocation or undo must get through all the same, so if one is held up, the channel
   * restarts once in order to offer it first (see `Sender.start`). Otherwise it tries again later.
   */
  #lackedRoom(error: PlaitError): void {
    const { access, permissions } = this.replicator.log.state
    const last = access.findLast(
      (entry) => isPermissionChange(entry) && entry.accessOp.op !== 'grant' && permissions.inForce(entry),
    )
    if (last && last.position >= this.flushedTo && last.position !== this.#blockedRevocation) {
      this.#blockedRevocation = last.position
      this.restart()
    } else this.#backOff(error)
  }

  #backOff(error: PlaitError): void {
    const { listener } = this.replicator
    const isNews = this.failure?.code !== error.code
    this.failure = error
    this.refusal = error
    this.#cancelRetry = this.#runtime.setTimer(jittered(this.#runtime, SYNC.refusedRetryMs), () => this.retry())
    if (isNews) listener.failed(error)
    listener.changed()
  }

  #failed(error: PlaitError): void {
    if (error.code === 'CLOSED') return
    if (error.code === 'LIMIT_EXCEEDED') {
      this.#lackedRoom(error)
      return
    }
    const { listener } = this.replicator
    const mayPass = !(error instanceof Refusal) || error.remoteCode === 'STORAGE_FAILED'
    if (!this.failure) listener.failed(error)
    this.failure = error
    if (mayPass || this.#failures < LOCAL.retriesAfterRefusal) {
      this.#cancelRetry = this.#runtime.setTimer(backOffMs(this.#runtime, this.#failures), () => this.restart())
    }
    this.#failures++
    listener.changed()
  }
}
