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
// 3. A log of format 2 stays paused on a link of protocol 1, since that peer would refuse its entries (`#turnsAway`).
// 4. `live` is sent once the peer has stored all that this log held when the peer's summary came.
//
// `SyncBarrier` is what `synced()` waits on. `RetryPolicy` takes the failures of sending, and `BlamePolicy` those of
// receiving.
//
// Example: A dials B. A has one entry, `a`, and B's log is empty.
//   A -> B  open(summary)    A is waiting. B becomes active.
//   B -> A  state(summary)   A becomes active.
//   B -> A  live             B had nothing to send, so A is `caughtUp`.
//   A -> B  pack(a)          B stores it and sends `ack`. A's `flushedTo` reaches the end of its log: A is `inStep`.
//   A -> B  live             B is `caughtUp` and `inStep`. New entries are now pushed as they are appended.
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import type { AppendedRecord } from '../../log/batch.js'
import type { Link, LinkSettings } from '../link/link.js'
import { isFileRequest, type MessageOf, type RequestMessage, type Summary, toBits } from '../link/messages.js'
import { Refusal } from '../link/request-scheduler.js'
import type { Receipt } from '../receipts.js'
import { BlamePolicy } from './blame-policy.js'
import { PayloadExchange } from './payload-exchange.js'
import { ReceiptExchange } from './receipt-exchange.js'
import { Receiver } from './receiver.js'
import { summarize } from './reconciliation.js'
import type { ReplicatedLog } from './replicated-log.js'
import { RetryPolicy } from './retry-policy.js'
import { Sender } from './sender.js'
import { SyncBarrier } from './sync-barrier.js'

const needsUpgrade = (feature: string): string =>
  `the store uses ${feature}, which need a newer PlaitDB on the older peer`

/** One log on one link, for as long as this side has the log open. Both sides run the same code. */
export class Channel {
  readonly link: Link
  readonly id: number
  /** See the top of this file. */
  phase: 'waiting' | 'paused' | 'active' = 'waiting'
  /** The peer has sent everything that it had when the two last compared. */
  caughtUp = false
  /** How many entries the peer last said it had. */
  peerCount = 0
  /** The peer keeps only some payloads, and so never counts as a copy of the log. */
  isPeerPartial = false
  readonly payloads: PayloadExchange
  readonly receipts: ReceiptExchange
  readonly #isRelay: boolean
  readonly #replicated: ReplicatedLog
  readonly #receiver: Receiver
  readonly #barrier: SyncBarrier
  readonly #retryPolicy: RetryPolicy
  readonly #blamePolicy: BlamePolicy
  readonly #forget: () => void
  #sender: Sender | undefined
  /** Set once the peer has turned out to be too old for the log. */
  #tooOld: PlaitError | undefined
  /** The position at which to tell the peer that it has caught up. */
  #liveAt: number | undefined

  /** `forget` ends the channel, after this side has declined it. */
  constructor(link: Link, id: number, replicated: ReplicatedLog, settings: LinkSettings, forget: () => void) {
    const { runtime, identity, isRelay = false } = settings
    this.#isRelay = isRelay
    this.payloads = new PayloadExchange(link, id, replicated, runtime)
    this.receipts = new ReceiptExchange(link, id, replicated.log, { signer: identity?.signer, isRelay })
    this.#forget = forget
    this.link = link
    this.id = id
    this.#replicated = replicated
    this.#receiver = new Receiver(replicated, link.required)
    this.#barrier = new SyncBarrier(link, id, replicated)
    this.#retryPolicy = new RetryPolicy(runtime, replicated, this)
    this.#blamePolicy = new BlamePolicy(link, replicated.listener)
  }

  get failure(): PlaitError | undefined {
    return this.#tooOld ?? this.#retryPolicy.failure
  }

  get refusal(): PlaitError | undefined {
    return this.#tooOld ?? this.#retryPolicy.refusal
  }

  /** The peer has stored every entry below this position. */
  get flushedTo(): number {
    return this.#sender?.flushedTo ?? -1
  }

  /** Neither side has anything more to send. */
  get inStep(): boolean {
    return this.caughtUp && this.flushedTo >= this.#replicated.log.state.end
  }

  /** The peer has a full copy of what this side has. */
  get isLevel(): boolean {
    return this.inStep && !this.isPeerPartial
  }

  /** Some entries cannot be sent, since payloads are missing here. */
  get holdsBack(): boolean {
    return !!this.#sender?.stubs.heldBack.length
  }

  /** Entries are on their way, or may soon be. */
  get busy(): boolean {
    return this.phase !== 'paused' && !this.failure && !this.inStep && !this.holdsBack
  }

  /** For the side that dialed. */
  open(): void {
    const { log, listener } = this.#replicated
    const hops = listener.hops?.() ?? 0
    this.phase = 'waiting'
    this.link.send({ type: 'open', channel: this.id, log: log.manifest.id, hops, summary: this.#summary() })
    this.#turnsAway()
  }

  /** The peer does not take this log now, and has forgotten the channel. */
  declined(message: MessageOf<'decline'>): void {
    if (this.#tooOld) return
    const { failure, link } = this
    const what = `the store ${describe(this.#replicated.log.manifest.name)}`
    this.pause()
    this.#retryPolicy.onRefusal(new Refusal(link.peerId, message, what), failure)
  }

  /** Tries again at once, if the peer has turned the log or its entries away. */
  retry(): void {
    if (!this.#retryPolicy.refusal) return
    this.#stopSending()
    if (this.phase === 'paused') this.open()
    else this.restart()
  }

  /** Starts reconciliation over, in both directions. */
  restart(): void {
    if (this.#turnsAway()) return
    this.#stopSending()
    this.caughtUp = false
    this.#receiver.onRestart()
    this.link.send({ type: 'state', channel: this.id, wantsReply: true, summary: this.#summary() })
  }

  /** Stored entries were lost. The peer may send entries that descend from them until it has reconciled again. */
  damaged(): void {
    this.#blamePolicy.onLoss(this.phase === 'waiting')
  }

  /** Takes the peer's summary, makes the channel active, and starts a new `Sender` from that summary. */
  compare(peer: Summary, wantsReply: boolean): void {
    if (this.#turnsAway()) return
    const { log, listener } = this.#replicated
    this.#stopSending()
    this.#blamePolicy.onSummary()
    this.peerCount = peer.count
    this.isPeerPartial = peer.isPartial === true
    this.payloads.restart()
    if (wantsReply) {
      const summary = this.#summary()
      if (summary.digest === peer.digest) summary.heads = []
      this.caughtUp = false
      this.link.send({ type: 'state', channel: this.id, wantsReply: false, summary })
    }
    const isAlwaysAwaited = !listener.allowsDelayedAcks || this.link.dialed
    this.#sender = new Sender(log, this.link, this.id, this.isPeerPartial, {
      isRelay: this.#isRelay,
      isPartial: !!listener.partial,
      isAwaited: () => isAlwaysAwaited || this.#liveAt !== undefined || this.#barrier.owesAnswer,
      progressed: () => this.advance(),
      failed: (error) => this.#retryPolicy.onFailure(error, this.flushedTo),
    })
    this.#liveAt = log.state.end
    void this.#sender.start(peer, this.#retryPolicy.heldUp)
    if (this.phase !== 'active') {
      this.phase = 'active'
      listener.joined(this.link.peerId)
    }
    this.#replicated.files?.channelChanged(this)
    listener.changed()
  }

  /** The log has a new permission change, so entries that either side turned down or held back may be acceptable now. */
  onPermissionChange(): void {
    if (this.#turnsAway()) return
    this.#receiver.onPermissionChange()
    const { log, listener } = this.#replicated
    // A checkpoint that does not stand resets nothing, and yet its offer may let stubs travel.
    const mayHoldBack = log.state.missing.length > 0 && !listener.partial
    if ((this.#receiver.hasDeclined || mayHoldBack) && this.phase === 'active') this.restart()
    else this.retry()
  }

  receive(message: MessageOf<'live' | 'sync' | 'synced'>): void {
    if (message.type === 'live') {
      this.caughtUp = this.phase === 'active'
      this.#blamePolicy.onLive()
      this.#receiver.forget()
      this.#stubsEnded()
      void this.payloads.fetch()
      this.receipts.announce()
    } else if (message.type === 'sync') {
      if (this.#sender?.hasDelayedAcks) this.link.ping()
      void this.#barrier.onSync(
        message.id,
        () => this.payloads.fetchUntilStored(),
        () => this.phase === 'active' && this.advance(),
      )
    } else this.#barrier.onSynced(message.id)
    this.advance()
  }

  async serve(message: Exclude<RequestMessage, { type: 'consents' }>): Promise<Uint8Array> {
    if (this.#tooOld) throw new PlaitError('UNSUPPORTED', needsUpgrade(this.#newFeature as string))
    // The request was sent before this side closed the log. If the log has been opened again since, the request may
    // depend on an earlier one that was refused in between.
    if (this.phase !== 'active') throw new PlaitError('CLOSED', 'the store was closed')
    if (isFileRequest(message)) {
      const files = this.#replicated.files ?? this.#replicated.listener.startFiles?.()
      if (!files) throw new PlaitError('CLOSED', "it does not use this store's files")
      return files.serve(this, message)
    }
    const { recoveries } = this.#blamePolicy
    const { log } = this.#replicated
    const { damageState } = log.state
    try {
      if (message.type === 'ask') return toBits((await log.locate(message.hashes)).map(Boolean))
      if (message.type === 'payloadAsk') return await this.payloads.serve(message)
      if (message.type === 'receipts') {
        return await this.receipts.serve(message.bytes, (receipts) => {
          for (const channel of this.#replicated.channels) if (channel !== this) channel.passReceipts(receipts)
        })
      }
      if (message.type === 'offer') return await this.#receiver.consider(message.pack)
      return await this.#receiver.take(message.pack, this.#sender ?? this)
    } catch (error) {
      // A channel that has ended is not told of damage, but its packs may still have been waiting for storage.
      if (this.phase !== 'active' && log.state.damageState !== damageState) this.#blamePolicy.onLoss()
      const failure = toPlaitError(error, 'STORAGE_FAILED', 'Cannot take entries from a peer')
      throw this.#blamePolicy.refusalFor(failure, recoveries)
    }
  }

  /** A relay passes receipts on only to other relays. Devices ask for them. */
  passReceipts(receipts: readonly Receipt[]): void {
    if (this.phase === 'active' && (this.link.dialed || this.link.isRelay)) this.receipts.send(receipts)
  }

  passStubs(): void {
    if (this.#sender?.stubs.isOutdated) this.restart()
  }

  onAppend(appended: readonly AppendedRecord[]): void {
    this.#sender?.onAppend(appended)
  }

  /** Sends each of `live`, `synced` and `sync` whose position `flushedTo` has reached. */
  advance(): void {
    const { flushedTo } = this
    if (this.#liveAt !== undefined && flushedTo >= this.#liveAt) {
      this.#liveAt = undefined
      this.#retryPolicy.forgetFailures()
      this.link.send({ type: 'live', channel: this.id })
    }
    this.#barrier.advance(flushedTo, this.isPeerPartial)
    this.#replicated.files?.channelChanged(this)
    this.#replicated.listener.changed()
  }

  /** The peer has closed the log, or the channel is ending. */
  pause(): void {
    this.#stopSending()
    this.phase = 'paused'
    this.caughtUp = false
    this.#retryPolicy.forgetFailures()
    this.#barrier.forgetPeersSync()
    this.payloads.stop()
    this.#stubsEnded()
    this.#receiver.forget()
    this.#replicated.files?.channelChanged(this)
  }

  /** The peer sends no more stubs for now. Those that no checkpoint has explained need wait no longer, but go on to other peers. */
  #stubsEnded(): void {
    const { stubs } = this.#receiver
    const { channels, listener } = this.#replicated
    if (stubs.areTaken && !listener.partial) for (const channel of channels) if (channel !== this) channel.passStubs()
    stubs.forget()
  }

  #summary(): Summary {
    const { log, listener } = this.#replicated
    return listener.partial && this.link.protocol > 1 ? { ...summarize(log), isPartial: true } : summarize(log)
  }

  /** What the log uses that a peer of protocol 1 would refuse. */
  get #newFeature(): string | undefined {
    const { permissions } = this.#replicated.log
    if (permissions.hasRoster) return 'accounts'
    return permissions.permissionChanges.some(({ accessOp }) => accessOp.op === 'checkpoint')
      ? 'checkpoints'
      : undefined
  }

  /** Whether the peer is too old for the log. The first time, it tells both sides. */
  #turnsAway(): boolean {
    const { link } = this
    const { log, listener } = this.#replicated
    const feature = link.protocol > 1 || this.#tooOld ? undefined : this.#newFeature
    if (!feature) return this.#tooOld !== undefined
    const message = `Peer ${describe(link.peerId)} cannot sync ${describe(log.manifest.name)}: ${needsUpgrade(feature)}`
    this.#tooOld = new PlaitError('UNSUPPORTED', message)
    this.pause()
    if (!link.dialed) {
      link.send({ type: 'decline', channel: this.id, code: 'UNSUPPORTED', reason: needsUpgrade(feature) })
      this.#forget()
    }
    listener.failed(this.#tooOld)
    listener.changed()
    return true
  }

  #stopSending(): void {
    this.#sender?.stop()
    this.#sender = undefined
    this.#retryPolicy.cancel()
    this.#barrier.forgetOwnSync()
  }
}
