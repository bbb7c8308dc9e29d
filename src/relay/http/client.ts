import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'
import type { PlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { turnAway } from '../../transport/node-connection.js'
import type { ClientStatus } from '../types.js'

export interface ClientContext {
  runtime: Runtime
  traffic: { receivedBytes: number; sentBytes: number; receivedMessages: number; slowedMs: number }
  /** Storage has more to do than it should be given. */
  isOverloaded(): boolean
}

/** What runs on a client's socket. */
export interface Session {
  /** The bytes that it has received and has yet to store or answer. */
  readonly owedBytes: number
  /** What it holds of messages that come in parts. */
  readonly unfinishedBytes?: number
  readonly peerId?: string
}

/** An incoming WebSocket, which is read no faster than its rate allows. So a fast client waits, and loses nothing. */
export class Client {
  readonly socket: WebSocket
  readonly raw: Socket
  readonly address: string
  readonly protocol: ClientStatus['protocol']
  session: Session | undefined
  readonly #context: ClientContext
  readonly #perMs: number
  readonly #since: number
  #holds = 0
  /** The time by which the client's rate allows all that it has sent. Reading pauses while that is in the future. */
  #paidAt = 0
  #cancelPause: (() => void) | undefined
  #partialBytes = 0

  constructor(
    socket: WebSocket,
    raw: Socket,
    facts: Pick<Client, 'address' | 'protocol'> & { perSecond: number },
    context: ClientContext,
  ) {
    this.socket = socket
    this.raw = raw
    this.address = facts.address
    this.protocol = facts.protocol
    this.#context = context
    this.#perMs = facts.perSecond / 1000
    this.#since = context.runtime.now()
    // Counts the bytes before ws parses them, since a `message` event for the same bytes resets `#partialBytes`.
    raw.prependListener('data', ({ length }: Buffer) => {
      this.#partialBytes += length
      this.charge(length / RELAY.bytesPerMessage)
    })
    socket.on('message', () => {
      this.#partialBytes = 0
      context.traffic.receivedMessages++
      this.charge(1)
    })
    socket.on('pong', () => this.charge(1))
    // ws answers each ping, also to a client that never reads.
    socket.on('ping', () => (socket.bufferedAmount > SYNC.unsentBytes ? socket.terminate() : this.charge(1)))
    socket.once('close', () => {
      this.#cancelPause?.()
      context.traffic.receivedBytes += raw.bytesRead
      context.traffic.sentBytes += raw.bytesWritten
    })
  }

  get isHeld(): boolean {
    return this.#holds > 0
  }

  get isOpen(): boolean {
    return this.socket.readyState === this.socket.OPEN
  }

  /** The memory that it takes, beyond that of any connection. */
  get bufferedBytes(): number {
    const { owedBytes = 0, unfinishedBytes = 0 } = this.session ?? {}
    return this.socket.bufferedAmount + this.#partialBytes + unfinishedBytes + owedBytes
  }

  get status(): ClientStatus {
    const { address, protocol, raw } = this
    const traffic = { receivedBytes: raw.bytesRead, sentBytes: raw.bytesWritten }
    return { address, protocol, peerId: this.session?.peerId || undefined, since: new Date(this.#since), ...traffic }
  }

  /** Stops reading until the returned function is called, which must be done exactly once. */
  hold(): () => void {
    if (this.#holds++ === 0 && this.isOpen) this.socket.pause()
    return () => {
      if (--this.#holds === 0) this.socket.resume()
    }
  }

  close(error: PlaitError): void {
    turnAway(this.socket, error)
  }

  /** Counts messages against the client's rate, and pauses it if need be. A burst of one second's worth is allowed. */
  charge(messages: number): void {
    const now = performance.now()
    this.#paidAt = Math.max(this.#paidAt, now - 1000) + messages / this.#perMs
    if (!this.#cancelPause && (this.#paidAt > now || this.#context.isOverloaded())) this.#pause(this.hold())
  }

  #pause(release: () => void): void {
    const { runtime, traffic, isOverloaded } = this.#context
    const delayMs = Math.max(RELAY.pauseMs, this.#paidAt - performance.now())
    traffic.slowedMs += delayMs
    this.#cancelPause = runtime.setTimer(delayMs, () => {
      this.#cancelPause = undefined
      if (this.#paidAt > performance.now() || isOverloaded()) this.#pause(release)
      else release()
    })
  }
}
