import { isStorageFault, messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { type ClockReading, hasJumped, readingOf } from '../../base/remote-clock.js'
import { clampTime, type Runtime } from '../../base/runtime.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { PublicKey, Signer } from '../../crypto/backend.js'
import { type Connection, closeCodeOf, errorOfClose } from './connection.js'
import { DelayedAcks } from './delayed-acks.js'
import { IncomingParts, type UnfinishedBodies } from './message-parts.js'
import {
  CLOSE_REASON_BYTES,
  clip,
  costOf,
  decodeExtension,
  decodeMessage,
  encodeExtension,
  encodeMessage,
  isRequest,
  isSplittable,
  isWhole,
  type Message,
  type MessageOf,
  NEWEST_PROTOCOL,
  type Notification,
  OLDEST_PROTOCOL,
  type RequestMessage,
} from './messages.js'
import { Refusal, RequestScheduler } from './request-scheduler.js'
import { type PingSample, SendWindow } from './send-window.js'

export interface LinkSettings {
  runtime: Runtime
  peerId: string
  heartbeatMs: number
  isRelay?: boolean
  /** Set on a device. It signs hosting consents for the open stores of which it is an owner or a first admin. */
  identity?: { readonly signer: Signer }
}

/** What all links of one peer or relay share. */
export interface LinkContext extends LinkSettings {
  unfinished: UnfinishedBodies
}

/** What offers have shown to be required, and by whose entries. All channels of a link share it, and so its bound. */
export type RequiredEntries = Map<Hash, ReadonlySet<PublicKey>>

export interface LinkObserver {
  ready(link: Link): void
  /** `link.clock` is new. */
  clockRead(link: Link): void
  closed(link: Link, reason: PlaitError): void
}

export interface LinkHandler extends LinkObserver {
  /** Throwing closes the link. */
  notification(link: Link, message: Notification): void
  /** Resolves to the bits of the acknowledgement. Rejecting refuses the request. */
  request(link: Link, message: RequestMessage): Promise<Uint8Array>
}

/** The protocol session on one connection: its greeting, its heartbeat, and its requests and answers. */
export class Link {
  /** Whether this side made the connection. Only that side opens channels. */
  readonly dialed: boolean
  readonly connection: Connection
  readonly requests = new RequestScheduler((bytes) => this.#sendBytes(bytes))
  readonly required: RequiredEntries = new Map()
  /** Settles when the connection is gone. */
  readonly ended: Promise<void>
  /** What the other side calls itself. Nothing proves it. */
  peerId = ''
  /** The cost of the requests that this side has yet to answer. */
  owedBytes = 0
  /** What the other side's clock last said. A peer of protocol 1 does not tell. */
  clock: ClockReading | undefined
  /** The other side says that it is a relay. */
  isRelay = false
  /** Entries have travelled on it, in either direction. */
  hasCarriedEntries = false
  protocol: number = OLDEST_PROTOCOL
  readonly #settings: LinkContext
  readonly #handler: LinkHandler
  readonly #delayedAcks: DelayedAcks
  readonly #incoming: IncomingParts
  /** For what belongs to no channel. */
  readonly #queue = this.requests.queue()
  readonly #madeAt: number
  #queuedManifestBytes = 0
  /** Unset on a link of protocol 1. */
  #window: SendWindow | undefined
  /** The unanswered pings, oldest first. */
  readonly #pings: { sample: PingSample | undefined; followsWant: boolean }[] = []
  #phase: 'greeting' | 'ready' | 'closed' = 'greeting'
  #lastId = 0
  #received = 0
  /** The time by which all refused packs are forgiven. */
  #forgivenAt = 0
  #signals = { since: 0, count: 0 }
  #heard = false
  #spoke = false
  #silentBeats = 0
  #stopTimer: () => void

  constructor(connection: Connection, dialed: boolean, settings: LinkContext, handler: LinkHandler) {
    this.dialed = dialed
    this.connection = connection
    this.#settings = settings
    this.#handler = handler
    this.#delayedAcks = new DelayedAcks(settings.runtime, (requests) => this.send({ type: 'acks', requests }))
    this.#stopTimer = settings.runtime.setTimer(LOCAL.handshakeMs, () => {
      this.close(new PlaitError('TIMEOUT', 'no PlaitDB greeting came'))
    })
    this.#incoming = new IncomingParts(settings.unfinished, (message) => this.send(message))
    const { peerId, isRelay = false } = settings
    this.#madeAt = this.#time()
    const extension = encodeExtension({ time: this.#madeAt, isRelay })
    this.send({ type: 'hello', oldest: OLDEST_PROTOCOL, newest: NEWEST_PROTOCOL, peerId, extension })
    this.ended = new Promise((resolve) => {
      const activity = (): void => {
        this.#heard = true
      }
      const closed = (code: number, reason: string): void => {
        this.#end(errorOfClose(code, reason))
        resolve()
      }
      // Deferred, so that the caller of this constructor has the link before the handler hears of it.
      queueMicrotask(() => connection.listen({ message: (data) => this.#receive(data), activity, closed }))
    })
  }

  /** A number that this link has not used before, for a channel or a sync round. */
  nextId(): number {
    return ++this.#lastId
  }

  /** The bytes received so far of messages that are coming in parts. */
  get unfinishedBytes(): number {
    return this.#incoming.heldBytes
  }

  /** The other side has not yet read the last `want`, or its answer is still on the way. */
  get isQuestionUnderWay(): boolean {
    return this.#pings.some(({ followsWant }) => followsWant)
  }

  /** Sends at once, ahead of the requests that wait for their turn. */
  send(message: Message): void {
    this.#sendBytes(encodeMessage(message))
  }

  /** Makes a request that belongs to no channel. It never settles if the link closes first. */
  call(message: RequestMessage): Promise<Uint8Array> {
    return this.#queue.call(message)
  }

  sendManifest(bytes: Uint8Array): void {
    const message = { type: 'manifest', bytes } as const
    if (bytes.length <= (this.#window?.partBytes ?? Infinity)) {
      this.send(message)
      return
    }
    this.#queuedManifestBytes += bytes.length
    this.#queue.enqueue(() => {
      this.#queuedManifestBytes -= bytes.length
      return [{ message }]
    })
    this.#checkBacklog()
  }

  /**
   * Follows a `want` with a ping. A peer that lacks the manifest stays silent, so only the answer to the ping shows
   * that the `want` has been read.
   */
  asked(): void {
    if (this.isQuestionUnderWay) return
    this.ping()
    this.#pings[this.#pings.length - 1].followsWant = true
  }

  /** Each unanswered ping is remembered, so their number is bounded in case the peer never answers. */
  ping(): void {
    if (this.#pings.length >= SYNC.unansweredPings) return
    this.#pings.push({ sample: this.#window?.pinged(), followsWant: false })
    this.send({ type: 'ping' })
  }

  /** Signals may be lost, so a slow reader gets none rather than a growing backlog. */
  signal(message: MessageOf<'signal'>): void {
    if (this.#window?.isCongested(this.#pings[0]?.sample)) return
    if (this.connection.bufferedBytes < SYNC.signalBacklogBytes) this.send(message)
  }

  noteCarriedEntries(): void {
    this.hasCarriedEntries = true
  }

  /** The count decays, so that a link that lasts for months is not closed for rare faults. */
  countBadPack(): void {
    const now = this.#settings.runtime.elapsed()
    this.#forgivenAt = Math.max(this.#forgivenAt, now) + WIRE.badPackMs
    if (this.#forgivenAt - now <= WIRE.badPacksPerLink * WIRE.badPackMs) return
    this.close(new PlaitError('PROTOCOL_ERROR', `more than ${WIRE.badPacksPerLink} packs were refused`))
  }

  close(reason: PlaitError): void {
    if (this.#phase === 'closed') return
    this.#end(new PlaitError(reason.code, `The connection was closed: ${reason.message}`))
    this.connection.close(closeCodeOf(reason.code), clip(reason.message, CLOSE_REASON_BYTES))
  }

  #end(reason: PlaitError): void {
    if (this.#phase === 'closed') return
    this.#phase = 'closed'
    this.#stopTimer()
    this.requests.close()
    this.#delayedAcks.release(Infinity)
    // Deferred, because a send can close the link, and its caller must not have its channels removed in mid-call.
    queueMicrotask(() => this.#handler.closed(this, reason))
  }

  #sendBytes(bytes: Uint8Array): void {
    if (this.#phase === 'closed') return
    this.#spoke = true
    this.connection.send(bytes)
    this.#window?.sent(bytes.length)
    if (this.#window?.needsPing) this.ping()
    this.#checkBacklog()
  }

  #checkBacklog(): void {
    if (this.connection.bufferedBytes + this.#queuedManifestBytes <= SYNC.unsentBytes) return
    this.close(new PlaitError('PROTOCOL_ERROR', 'the peer asks for more than it reads'))
  }

  #receive(data: Uint8Array | string): void {
    if (this.#phase === 'closed') return
    this.#heard = true
    try {
      if (typeof data === 'string') throw new Error('messages must be binary, not text')
      if (data.length > WIRE.messageBytes) throw new Error('a message is too large')
      const message = decodeMessage(data, this.protocol)
      if (this.#phase === 'greeting') this.#greet(message)
      else this.#dispatch(message, data.length)
    } catch (error) {
      const hint = this.#phase === 'greeting' && !this.dialed ? '. y-websocket clients connect at /yjs' : ''
      this.close(new PlaitError('PROTOCOL_ERROR', messageOf(error) + hint))
    }
  }

  #greet(message: Message): void {
    if (message.type !== 'hello') throw new Error('the first message must be a greeting')
    if (message.oldest > NEWEST_PROTOCOL || message.newest < OLDEST_PROTOCOL) {
      const versions = `protocol ${OLDEST_PROTOCOL} to ${NEWEST_PROTOCOL} and ${message.oldest} to ${message.newest}`
      this.close(new PlaitError('UNSUPPORTED', `the peers speak ${versions}; upgrade the older PlaitDB`))
      return
    }
    this.protocol = Math.min(NEWEST_PROTOCOL, message.newest)
    if (this.protocol > 1) {
      const { time, isRelay } = decodeExtension(message.extension)
      this.#readClock(time, Math.abs(this.#time() - this.#madeAt))
      this.isRelay = isRelay
      this.#window = new SendWindow(this.#settings.runtime)
      this.requests.limitTo(this.#window)
    }
    this.peerId = message.peerId
    this.#phase = 'ready'
    this.#stopTimer()
    this.#stopTimer = this.#settings.runtime.setTimer(this.#settings.heartbeatMs, () => this.#beat())
    this.#handler.ready(this)
  }

  #dispatch(message: Message, bytes: number): void {
    // Any other message may mean that the peer now waits for its earlier packs, so delayed acknowledgements go out.
    if (message.type !== 'pack' || !message.ackMayWait) this.#delayedAcks.release(this.#received)
    switch (message.type) {
      case 'hello':
        throw new Error('a second greeting came')
      case 'ping':
        this.send(this.protocol > 1 ? { type: 'receipt', time: this.#time() } : { type: 'pong' })
        break
      case 'pong':
        if (this.protocol > 1) throw new Error('a ping must be answered with a receipt')
        this.#pings.shift()
        break
      case 'receipt':
        this.#takeReceipt(message.time)
        break
      case 'begin':
      case 'resume':
      case 'part':
      case 'finish':
      case 'abandon':
        this.#transfer(message)
        break
      case 'ack':
        this.requests.answer(message.request, message.bits)
        break
      case 'acks':
        for (const request of message.requests) this.requests.answer(request, NO_BYTES)
        break
      case 'refuse':
        this.requests.answer(message.request, new Refusal(this.peerId, message))
        break
      case 'signal':
        if (this.#countSignal() <= SYNC.signalsPerSecond) this.#handler.notification(this, message)
        break
      default:
        if (!isRequest(message)) this.#handler.notification(this, message)
        else if (this.owedBytes < WIRE.windowBytes) void this.#serve(message, costOf(bytes))
        else throw new Error('a request came beyond the credit window')
    }
  }

  #transfer(message: MessageOf<'begin' | 'resume' | 'part' | 'finish' | 'abandon'>): void {
    this.hasCarriedEntries = true
    if (message.type === 'begin') this.#incoming.begin(message)
    else if (message.type === 'resume') this.requests.resume(message)
    else if (message.type === 'part') this.#incoming.add(message)
    else if (message.type === 'abandon') this.#incoming.abandon(message.transfer)
    else {
      const bytes = this.#incoming.finish(message)
      const whole = decodeMessage(bytes)
      if (!isSplittable(whole)) throw new Error(`"${whole.type}" may not come in parts`)
      this.#dispatch(whole, bytes.length)
    }
  }

  #takeReceipt(time: number): void {
    const window = this.#window
    const sample = this.#pings.shift()?.sample
    if (!window || !sample) throw new Error('a receipt came for no ping')
    if (this.#readClock(time, window.receipt(sample, time))) this.#handler.clockRead(this)
    // The window may have shrunk below what is on its way.
    if (window.needsPing) this.ping()
    this.requests.pump()
  }

  /**
   * Records the peer's time, unless it may be too old. A time that was long on its way, perhaps while this device
   * slept, would look like a wrong clock.
   */
  #readClock(time: number, ageMs: number): boolean {
    if (ageMs > LOCAL.clockToleranceMs / 2) return false
    this.clock = readingOf(this.#settings.runtime, time)
    return true
  }

  #time(): number {
    return clampTime(this.#settings.runtime.now())
  }

  #countSignal(): number {
    const now = this.#settings.runtime.elapsed()
    if (now - this.#signals.since >= 1000) this.#signals = { since: now, count: 0 }
    return ++this.#signals.count
  }

  async #serve(message: RequestMessage, cost: number): Promise<void> {
    const request = this.#received++
    this.owedBytes += cost
    let answer: Message
    try {
      answer = { type: 'ack', request, bits: await this.#handler.request(this, message) }
    } catch (error) {
      const failure = toPlaitError(error, 'STORAGE_FAILED', 'The request failed')
      // The text of a storage error names local paths.
      answer = isStorageFault(failure)
        ? { type: 'refuse', request, code: 'STORAGE_FAILED', reason: 'its storage failed' }
        : { type: 'refuse', request, code: failure.code, reason: failure.message }
    }
    this.owedBytes -= cost
    if (message.type === 'pack' && answer.type === 'ack') this.hasCarriedEntries = true
    const mayWait = message.type === 'pack' && message.ackMayWait && answer.type === 'ack' && isWhole(answer.bits)
    if (mayWait && this.#delayedAcks.hold(request)) return
    this.#delayedAcks.release()
    this.send(answer)
  }

  #beat(): void {
    const { runtime, heartbeatMs } = this.#settings
    this.#silentBeats = this.#heard || this.connection.isHeld ? 0 : this.#silentBeats + 1
    if (this.#silentBeats >= SYNC.silentHeartbeats) {
      this.close(new PlaitError('TIMEOUT', `nothing came for ${heartbeatMs * SYNC.silentHeartbeats} ms`))
      return
    }
    this.#stopTimer = runtime.setTimer(heartbeatMs, () => this.#beat())
    // A side that only listens must speak too, or a slow upload would take its silence for a dead link.
    const isQuiet = !this.#heard || !this.#spoke
    this.#window?.beat()
    // `needsPing`: a window that has just shrunk may be full, with no ping on its way whose receipt would free it.
    if (isQuiet || this.#window?.needsPing || (this.clock && hasJumped(runtime, this.clock))) this.ping()
    this.#heard = false
    this.#spoke = false
  }
}
