import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'
import type { PlaitError } from '../../base/errors.js'
import { RELAY, RELAY_MEMORY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { SYNC } from '../../base/sync-limits.js'
import { turnAway } from '../../transport/node-connection.js'
import type { MemoryBudget } from '../memory/memory-budget.js'
import type { TokenScope } from '../tenants/grant.js'
import { MessageQueue } from '../tenants/message-queue.js'
import type { SharedRate } from '../tenants/shared-rate.js'
import type { ClientStatus } from '../types.js'

export interface ClientContext {
  runtime: Runtime
  memory: MemoryBudget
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
  readonly tenant: string | undefined
  /** Unset if its token reaches everything. */
  readonly scope: TokenScope | undefined
  session: Session | undefined
  /** Unset without a tenant. */
  readonly #queue: MessageQueue | undefined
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
    facts: Pick<Client, 'address' | 'protocol' | 'tenant' | 'scope'> & {
      perSecond: number
      rate: SharedRate | undefined
    },
    context: ClientContext,
  ) {
    this.socket = socket
    this.raw = raw
    this.address = facts.address
    this.protocol = facts.protocol
    this.tenant = facts.tenant
    this.scope = facts.scope
    this.#queue = facts.rate && new MessageQueue(facts.rate, () => this.#holdForTenant())
    this.#context = context
    this.#perMs = facts.perSecond / 1000
    this.#since = context.runtime.now()
    // Counts the bytes before ws parses them, since a `message` event for the same bytes resets `#partialBytes`.
    raw.prependListener('data', ({ length }: Buffer) => {
      this.#partialBytes += length
      if (context.memory.received(length)) setImmediate(this.hold())
      this.charge(length / RELAY.bytesPerMessage)
    })
    socket.on('message', () => {
      this.#partialBytes = 0
      context.traffic.receivedMessages++
      this.#chargeOwn(1)
    })
    socket.on('pong', () => this.charge(1))
    // ws answers each ping, also to a client that never reads.
    socket.on('ping', () => (socket.bufferedAmount > SYNC.unsentBytes ? socket.terminate() : this.charge(1)))
    socket.once('close', () => {
      // A peer sends again what was not acknowledged. A y-websocket client that has left may never come back.
      this.#queue?.close(this.protocol === 'y-websocket')
      this.#cancelPause?.()
      context.traffic.receivedBytes += raw.bytesRead
      context.traffic.sentBytes += raw.bytesWritten
    })
    // A tenant that is ahead of its rate gains nothing by a new connection.
    this.#queue?.charge(1)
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
    return this.socket.bufferedAmount + this.#partialBytes + unfinishedBytes + owedBytes + this.queuedBytes
  }

  /** What its buffers count against the relay's memory. */
  get memoryBytes(): number {
    return this.bufferedBytes + this.#partialBytes * (RELAY_MEMORY.incomingFactor - 1)
  }

  /** What waits for its tenant's rate. */
  get queuedBytes(): number {
    return this.#queue?.bytes ?? 0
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

  /**
   * Closes it with no delay, and discards what it still sends, which ws would go on collecting. The socket is not
   * destroyed, since the client might then never read why.
   */
  cutOff(error: PlaitError): void {
    const { socket, raw } = this
    this.close(error)
    if (this.isOpen) socket.close()
    socket.removeAllListeners('message')
    raw.removeAllListeners('data').on('data', ({ length }: Buffer) => {
      if (!this.#context.memory.received(length)) return
      raw.pause()
      setImmediate(() => raw.resume())
    })
    raw.resume().end()
  }

  /** Tells the budget of a message that was made for this client alone. */
  queued(bytes: number): void {
    this.#context.memory.buffered(bytes)
  }

  /** Calls `handle` for a message of this length, in order, as soon as the tenant's rate allows. */
  inTurn(length: number, handle: () => void): void {
    if (this.#queue) this.#queue.add(handle, length)
    else handle()
  }

  /** Counts work against the client's rate and its tenant's, and pauses it if need be. */
  charge(messages: number): void {
    this.#chargeOwn(messages)
    this.#queue?.charge(messages)
  }

  /** A tenant's rate decides by itself when an overload holds its clients up. */
  get #mustYield(): boolean {
    return !this.#queue && this.#context.isOverloaded()
  }

  #holdForTenant(): () => void {
    const [release, since] = [this.hold(), performance.now()]
    return () => {
      this.#context.traffic.slowedMs += performance.now() - since
      release()
    }
  }

  /** A burst of one second's worth is allowed. */
  #chargeOwn(messages: number): void {
    const now = performance.now()
    this.#paidAt = Math.max(this.#paidAt, now - 1000) + messages / this.#perMs
    if (!this.#cancelPause && (this.#paidAt > now || this.#mustYield)) this.#pause(this.hold())
  }

  #pause(release: () => void): void {
    const { runtime, traffic } = this.#context
    const delayMs = Math.max(RELAY.pauseMs, this.#paidAt - performance.now())
    traffic.slowedMs += delayMs
    this.#cancelPause = runtime.setTimer(delayMs, () => {
      this.#cancelPause = undefined
      if (this.#paidAt > performance.now() || this.#mustYield) this.#pause(release)
      else release()
    })
  }
}
