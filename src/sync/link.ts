import { isStorageFault, messageOf, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { SYNC } from '../base/sync-limits.js'
import { NO_BYTES } from '../codec/bytes.js'
import type { Signer } from '../crypto/backend.js'
import { type Connection, closeCodeOf, errorOfClose } from './connection.js'
import { HeldAcks } from './held-acks.js'
import type { Needs } from './intake.js'
import {
  CLOSE_REASON_BYTES,
  clip,
  decodeMessage,
  encodeMessage,
  isWhole,
  type Message,
  type MessageOf,
  PROTOCOL_VERSION,
  type RequestMessage,
} from './messages.js'
import { costOf, Refusal, Requests } from './requests.js'

export interface LinkSettings {
  runtime: Runtime
  peerId: string
  heartbeatMs: number
  /** A device's, which consents to the hosting of the stores that it has open. */
  identity?: { readonly signer: Signer }
}

export type Notice = Exclude<Message, RequestMessage | { type: 'hello' | 'ping' | 'pong' | 'ack' | 'acks' | 'refuse' }>

export interface LinkHandler {
  ready(link: Link): void
  /** Throwing closes the link. */
  notice(link: Link, message: Notice): void
  /** Resolves to the bits of the acknowledgement. Rejecting refuses the request. */
  request(link: Link, message: RequestMessage): Promise<Uint8Array>
  closed(link: Link, reason: PlaitError): void
}

/** One connection to another peer: its greeting, its heartbeat, and its requests and answers. */
export class Link {
  /** Whether this side made the connection. Only that side opens channels. */
  readonly dialed: boolean
  readonly connection: Connection
  readonly requests = new Requests((bytes) => this.#sendBytes(bytes))
  readonly needs: Needs = new Map()
  /** Settles when the connection is gone. */
  readonly ended: Promise<void>
  /** What the other side calls itself. Nothing proves it. */
  peerId = ''
  /** The cost of the requests that this side has yet to answer. */
  owedBytes = 0
  readonly #settings: LinkSettings
  readonly #handler: LinkHandler
  readonly #held: HeldAcks
  #phase: 'greeting' | 'ready' | 'closed' = 'greeting'
  #lastId = 0
  #received = 0
  #badPacks = 0
  #signals = { since: 0, count: 0 }
  #heard = false
  #spoke = false
  #silentBeats = 0
  #stopTimer: () => void

  constructor(connection: Connection, dialed: boolean, settings: LinkSettings, handler: LinkHandler) {
    this.dialed = dialed
    this.connection = connection
    this.#settings = settings
    this.#handler = handler
    this.#held = new HeldAcks(settings.runtime, (requests) => this.send({ type: 'acks', requests }))
    this.#stopTimer = settings.runtime.setTimer(LOCAL.handshakeMs, () => {
      this.close(new PlaitError('TIMEOUT', 'no PlaitDB greeting came'))
    })
    const { peerId } = settings
    this.send({ type: 'hello', oldest: PROTOCOL_VERSION, newest: PROTOCOL_VERSION, peerId, extension: NO_BYTES })
    this.ended = new Promise((resolve) => {
      const activity = (): void => {
        this.#heard = true
      }
      const closed = (code: number, reason: string): void => {
        this.#end(errorOfClose(code, reason))
        resolve()
      }
      // The handler hears of this link only after its maker has it.
      queueMicrotask(() => connection.listen({ message: (data) => this.#receive(data), activity, closed }))
    })
  }

  /** A number that this link has not used before, for a channel or a sync round. */
  nextId(): number {
    return ++this.#lastId
  }

  send(message: Message): void {
    this.#sendBytes(encodeMessage(message))
  }

  /** Signals may be lost, so a slow reader gets none rather than a growing backlog. */
  signal(message: MessageOf<'signal'>): void {
    if (this.connection.bufferedBytes < SYNC.signalBacklogBytes) this.send(message)
  }

  countBadPack(): void {
    if (++this.#badPacks <= WIRE.badPacksPerLink) return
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
    this.#held.release(Infinity)
    // A send can close the link, and the sender must not find the world changed under it.
    queueMicrotask(() => this.#handler.closed(this, reason))
  }

  #sendBytes(bytes: Uint8Array): void {
    if (this.#phase === 'closed') return
    this.#spoke = true
    this.connection.send(bytes)
    if (this.connection.bufferedBytes <= SYNC.unsentBytes) return
    this.close(new PlaitError('PROTOCOL_ERROR', 'the peer asks for more than it reads'))
  }

  #receive(data: Uint8Array | string): void {
    if (this.#phase === 'closed') return
    this.#heard = true
    try {
      if (typeof data === 'string') throw new Error('messages must be binary, not text')
      if (data.length > WIRE.messageBytes) throw new Error('a message is too large')
      const message = decodeMessage(data)
      if (this.#phase === 'greeting') this.#greet(message)
      else this.#dispatch(message, data.length)
    } catch (error) {
      const hint = this.#phase === 'greeting' && !this.dialed ? '. y-websocket clients connect at /yjs' : ''
      this.close(new PlaitError('PROTOCOL_ERROR', messageOf(error) + hint))
    }
  }

  #greet(message: Message): void {
    if (message.type !== 'hello') throw new Error('the first message must be a greeting')
    if (message.oldest > PROTOCOL_VERSION || message.newest < PROTOCOL_VERSION) {
      const versions = `protocol ${PROTOCOL_VERSION} and protocol ${message.oldest} to ${message.newest}`
      this.close(new PlaitError('UNSUPPORTED', `the peers speak ${versions}; upgrade the older PlaitDB`))
      return
    }
    this.peerId = message.peerId
    this.#phase = 'ready'
    this.#stopTimer()
    this.#stopTimer = this.#settings.runtime.setTimer(this.#settings.heartbeatMs, () => this.#beat())
    this.#handler.ready(this)
  }

  #dispatch(message: Message, bytes: number): void {
    // The other side may be waiting for all that it has sent.
    if (message.type !== 'pack' || !message.unhurried) this.#held.release(this.#received)
    switch (message.type) {
      case 'hello':
        throw new Error('a second greeting came')
      case 'ping':
        this.send({ type: 'pong' })
        break
      case 'pong':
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
      case 'ask':
      case 'consents':
      case 'pack':
      case 'offer':
        if (this.owedBytes >= WIRE.windowBytes) throw new Error('a request came beyond the credit window')
        void this.#serve(message, costOf(bytes))
        break
      case 'signal':
        if (this.#countSignal() <= SYNC.signalsPerSecond) this.#handler.notice(this, message)
        break
      default:
        this.#handler.notice(this, message)
    }
  }

  #countSignal(): number {
    const now = this.#settings.runtime.now()
    if (Math.abs(now - this.#signals.since) >= 1000) this.#signals = { since: now, count: 0 }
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
    const mayWait = message.type === 'pack' && message.unhurried && answer.type === 'ack' && isWhole(answer.bits)
    if (mayWait && this.#held.hold(request)) return
    this.#held.release()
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
    if (!this.#heard || !this.#spoke) this.send({ type: 'ping' })
    this.#heard = false
    this.#spoke = false
  }
}
