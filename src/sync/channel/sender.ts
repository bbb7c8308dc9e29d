import { Condition } from '../../base/async/condition.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { clipped, cut, extend, type Range, rangeAt, sizeOf, union, without } from '../../base/containers/ranges.js'
import { describe, PlaitError, toPlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'
import type { Hash } from '../../codec/cid.js'
import type { AppendedRecord } from '../../log/batch.js'
import type { Log } from '../../log/log.js'
import type { Page } from '../../log/log-store.js'
import type { Link } from '../link/link.js'
import { fromBits, isWhole, type Summary } from '../link/messages.js'
import { type Produced, Refusal, type Request, type RequestQueue } from '../link/request-scheduler.js'
import { type OutgoingPack, packFrom } from './packing.js'
import { reconcile } from './reconciliation.js'
import { OutgoingStubs } from './stub-policy.js'
import { boundaryFrom, type Call, offerVoidEntries } from './void-offers.js'

export interface SenderHandler {
  /** Set for a relay, whose peers need not wait for what it holds back: those entries are not its own. */
  readonly isRelay: boolean
  /** This side keeps only some payloads. */
  readonly isPartial: boolean
  /** Something waits for the peer to store what is sent now. */
  isAwaited(): boolean
  /** `flushedTo` may have moved. */
  progressed(): void
  /** The sender has stopped for good. */
  failed(error: PlaitError): void
}

/** The first records of a page that fit in so many bytes. */
function startOf(page: Page, maxBytes: number): Page {
  let total = 0
  for (const [index, { bytes, start }] of page.records.entries()) {
    total += bytes.length
    if (total > maxBytes) return { records: page.records.slice(0, index), next: start }
  }
  return page
}

/** One promise serves all the senders that a write wakes, of which a relay may have thousands. */
const deferred: (() => void)[] = []

function runDeferred(): void {
  for (const proceed of deferred.splice(0)) proceed()
}

/** Sends one peer what it lacks of one log, parents first, and then each new record as it comes. */
export class Sender {
  readonly stubs: OutgoingStubs
  readonly #log: Log
  readonly #link: Link
  readonly #channel: number
  readonly #requests: RequestQueue
  readonly #handler: SenderHandler
  /** Positions still to be read and sent. Unset during reconciliation. */
  #unsent: Range[] | undefined
  /** Records that came from this peer during reconciliation, and so need not be sent to it. */
  readonly #theirs: Range[] = []
  /** The first position of each unanswered pack, oldest first. */
  readonly #inFlight: number[] = []
  /** Set while the peer leaves out void entries: the positions that it did not confirm. */
  #leftOut: Range[] | undefined
  /** `#offerVoidEntries` waits on it, for answers or for the log to grow. */
  readonly #progress = new Condition()
  /** How many of the latest packs the peer may be slow to acknowledge. */
  #ackMayWait = 0
  /** The last page that was read did not reach the end of the log, so more packs may be in flight at once. */
  #isBehind = false
  #reading = false
  #stopped = false

  constructor(log: Log, link: Link, channel: number, isPeerPartial: boolean, handler: SenderHandler) {
    this.stubs = new OutgoingStubs(log, isPeerPartial)
    this.#log = log
    this.#link = link
    this.#channel = channel
    this.#requests = link.requests.queue()
    this.#handler = handler
  }

  /** The peer has stored every entry below this position, except void ones that it does not need. */
  get flushedTo(): number {
    const held = this.#handler.isRelay ? undefined : this.stubs.heldBack[0]
    return Math.min(
      held?.from ?? Infinity,
      this.#leftOut?.[0]?.from ?? Infinity,
      this.#inFlight[0] ?? this.#unsent?.[0].from ?? -1,
    )
  }

  /** The peer may be holding acknowledgements back, until it gets any other message. */
  get hasDelayedAcks(): boolean {
    return this.#ackMayWait > 0
  }

  /** Reconciles, and then begins to send. The entries at `heldUp` are offered first: see quota-reserve.ts. */
  async start(peer: Summary, heldUp: readonly number[]): Promise<void> {
    try {
      const lacked = await reconcile(this.#log, peer, (hashes) => this.#ask(hashes))
      const offer = (pack: Uint8Array): Promise<Uint8Array> =>
        this.#requests.call({ type: 'offer', channel: this.#channel, pack })
      for (const position of heldUp) if (rangeAt(lacked, position)) await offer(await packFrom(this.#log, position))
      const { checkpoints, missing } = this.#log.state
      if (checkpoints || missing.length > 0) await this.stubs.announce(lacked, this.#handler.isPartial, offer)
      this.#unsent = without(lacked, union(this.#theirs.splice(0), this.#log.state.voidRanges.withheld))
    } catch (error) {
      return this.#fail(error)
    }
    this.#advance()
  }

  onAppend(appended: readonly AppendedRecord[]): void {
    const unsent = this.#unsent
    const { withheld } = this.#log.state.voidRanges
    for (const { record, source } of appended) {
      // Records that came from this peer are skipped. Once that has split the list into too many ranges, they are sent
      // back instead, which is harmless.
      if (source === this && (unsent ?? this.#theirs).length <= SYNC.skippedRanges) {
        if (unsent) cut(unsent, record.start, record.end)
        else extend(this.#theirs, record.start, record.end)
      } else if (unsent) for (const { from, to } of clipped(withheld, record.start, record.end)) cut(unsent, from, to)
    }
    if (!this.#stopped) this.#handler.progressed()
    // Deferred, because the log has yet to announce the access effects of these records, which may stop this sender.
    if (deferred.push(this.#proceed) === 1) void Promise.resolve().then(runDeferred)
  }

  stop(): void {
    this.#stopped = true
    this.#requests.close()
    this.#progress.notify()
  }

  #hasWork(): boolean {
    if (this.#stopped || !this.#unsent || this.#leftOut) return false
    const most = this.#isBehind ? SYNC.packsWhileBehind : SYNC.packsInFlight + this.#ackMayWait
    return this.#unsent[0].from < this.#log.state.end && this.#inFlight.length < most
  }

  readonly #proceed = (): void => {
    this.#progress.notify()
    if (this.#hasWork()) this.#requests.enqueue(this.#produce)
  }

  #advance(): void {
    this.#proceed()
    if (!this.#stopped) this.#handler.progressed()
  }

  #fail(error: unknown): void {
    if (this.#stopped) return
    this.stop()
    this.#handler.failed(toPlaitError(error, 'STORAGE_FAILED', 'Cannot send entries'))
  }

  readonly #produce = (maxBytes: number): Produced | Promise<Produced> => {
    if (!this.#hasWork()) return []
    const { from } = (this.#unsent as Range[])[0]
    const recent = this.#log.recent(from)
    if (!recent) return this.#readOn(from, maxBytes)
    const requests = this.#requestsFor(recent, recent.next, maxBytes)
    this.#advance()
    return requests
  }

  async #readOn(from: number, maxBytes: number): Promise<Produced> {
    this.#reading = true
    try {
      const { end } = this.#log.state
      const page = await this.#log.read(from, { maxBytes: Math.min(SYNC.pageBytes, maxBytes) })
      return this.#requestsFor(page, end, maxBytes)
    } catch (error) {
      this.#fail(error)
      return []
    } finally {
      this.#reading = false
      this.#advance()
    }
  }

  /** `end` is that of the log when the page was asked for. */
  #requestsFor(page: Page, end: number, maxBytes: number): Produced {
    const unsent = this.#unsent as Range[]
    if (this.#stopped || this.#leftOut) return []
    const { records, next } = maxBytes === Infinity ? page : startOf(page, maxBytes)
    if (records.length === 0 && page.records.length > 0) return 'too large'
    this.#isBehind = next < end
    const requests = this.stubs.packsOf(records, unsent).map((outgoingPack) => this.#request(outgoingPack))
    if (next < unsent[0].to) unsent[0].from = Math.max(unsent[0].from, next)
    else cut(unsent, 0, next)
    return requests
  }

  #request({ pack, positions }: OutgoingPack): Request {
    const { from } = positions[0]
    const ackMayWait =
      pack.length <= WIRE.requestBytes && this.#ackMayWait < SYNC.delayedAckPacks && !this.#handler.isAwaited()
    this.#ackMayWait = ackMayWait ? this.#ackMayWait + 1 : 0
    this.#inFlight.push(from)
    return {
      message: { type: 'pack', channel: this.#channel, ackMayWait, pack },
      answered: (answer) => {
        if (answer instanceof Refusal) return this.#fail(answer)
        this.#link.noteCarriedEntries()
        this.#inFlight.splice(this.#inFlight.indexOf(from), 1)
        this.#ackMayWait = Math.min(this.#ackMayWait, this.#inFlight.length)
        if (!isWhole(answer)) {
          const first = !this.#leftOut
          this.#leftOut = union(this.#leftOut ?? [], positions)
          if (first) this.#offerVoidEntries().catch((error: unknown) => this.#fail(error))
        }
        this.#advance()
      },
    }
  }

  /**
   * Runs rounds of void offers (see void-offers.ts) in place of ordinary sending. The entry that requires the void ones
   * may be far ahead, so each round reaches four times as far past them as the one before.
   */
  async #offerVoidEntries(): Promise<void> {
    const log = this.#log
    const call: Call = (type, pack) => this.#requests.call({ type, channel: this.#channel, ackMayWait: false, pack })
    await this.#until(() => this.#inFlight.length === 0 && !this.#reading)
    const unsent = union(this.#leftOut ?? [], this.#unsent ?? [])
    this.#unsent = unsent
    this.#leftOut = []
    for (let span: number = SYNC.firstOfferEntries, idleRounds = 0; !this.#stopped; span *= 4) {
      const { from } = unsent[0]
      const upTo = await boundaryFrom(log, (rangeAt(log.state.voidRanges.void, from)?.to ?? from) + span)
      const before = sizeOf(unsent, upTo)
      const tookAll = await offerVoidEntries(log, unsent, upTo, call)
      idleRounds = tookAll || sizeOf(unsent, upTo) < before ? 0 : idleRounds + 1
      if (idleRounds > LOCAL.retriesAfterRefusal) {
        throw new PlaitError('REFUSED', `Peer ${describe(this.#link.peerId)} drops entries that it asks for`)
      }
      const isSettled = tookAll && upTo === log.state.end
      // The peer has seen the whole log and taken what it wants. If only unreachable void entries are left, they were
      // offered for their signatures alone, and are dropped. Anything else waits until both sides agree on what is
      // void.
      if (isSettled && without(clipped(unsent, 0, upTo), log.state.voidRanges.unreachable).length === 0)
        cut(unsent, 0, upTo)
      if (unsent[0].from >= upTo) break
      this.#advance()
      if (isSettled) await this.#until(() => log.state.end > upTo)
    }
    this.#leftOut = undefined
    this.#advance()
  }

  #until(test: () => boolean): Promise<void> {
    return this.#progress.until(() => this.#stopped || test())
  }

  async #ask(all: readonly Hash[]): Promise<boolean[]> {
    const answers = chunks(all, WIRE.askedHashes).map((hashes) =>
      this.#requests
        .call({ type: 'ask', channel: this.#channel, hashes })
        .then((bits) => fromBits(bits, hashes.length)),
    )
    return (await Promise.all(answers)).flat()
  }
}
