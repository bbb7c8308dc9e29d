import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'
import { RELAY, RELAY_MEMORY } from '../../base/limits.js'
import { atTime } from '../../base/runtime.js'
import type { RelayContext } from '../context.js'
import type { Account, Holder } from '../memory/memory-budget.js'
import { CONNECTION, NO_COST, OPEN_STORE, offHeap, plus } from '../memory/sizing.js'
import { overLimit, stopping } from '../refusals.js'
import type { ClientStatus, Refusal, RelayFigures } from '../types.js'
import { type AuthResult, expiredToken } from './admission.js'
import { Client, type ClientContext } from './client.js'

/** All incoming connections of a relay, and the limits on them together. */
export class Clients {
  readonly #context: RelayContext & ClientContext
  readonly #open = new Set<Client>()
  /** The connections of each network. A socket is counted before its token is checked, which may be slow. */
  readonly #reservations = new Map<string, number>()
  readonly #networks = new Map<Socket, string>()
  readonly #connections: Account
  readonly #buffers: Account
  #cancelCheck: (() => void) | undefined

  constructor(context: RelayContext, isOverloaded: () => boolean) {
    const traffic = { receivedBytes: 0, sentBytes: 0, receivedMessages: 0, slowedMs: 0 }
    this.#context = { ...context, traffic, isOverloaded }
    this.#connections = context.memory.open('connections')
    this.#buffers = context.memory.open('buffers')
    context.memory.register('buffers', { measure: () => this.#measureBuffers(), holders: () => this.#bufferHolders() })
  }

  get figures(): ClientContext['traffic'] & Pick<RelayFigures, 'connections'> {
    const figures = { ...this.#context.traffic, connections: { plaitdb: 0, 'y-websocket': 0 } }
    for (const { protocol, raw } of this.#open) {
      figures.connections[protocol]++
      figures.receivedBytes += raw.bytesRead
      figures.sentBytes += raw.bytesWritten
    }
    return figures
  }

  busiest(count: number): ClientStatus[] {
    const bytesOf = ({ receivedBytes, sentBytes }: ClientStatus): number => receivedBytes + sentBytes
    return Array.from(this.#open, ({ status }) => status)
      .sort((one, other) => bytesOf(other) - bytesOf(one))
      .slice(0, count)
  }

  /** Counts a socket until it closes, or tells why there is no room for it. */
  reserveConnection(raw: Socket, network: string): Refusal | undefined {
    const { connections, connectionsPerAddress } = this.#context.limits
    const taken = this.#reservations.get(network) ?? 0
    if (taken >= connectionsPerAddress)
      return overLimit('connectionsPerAddress', `this address has ${taken} connections`)
    if (this.#networks.size >= connections) return overLimit('connections', `the relay has ${connections} connections`)
    const refusal = this.#context.memory.refusalOf('another connection', CONNECTION)
    if (refusal || raw.destroyed) return refusal
    this.#reservations.set(network, taken + 1)
    this.#networks.set(raw, network)
    this.#countConnections()
    raw.once('close', () => this.release(raw))
    return undefined
  }

  release(raw: Socket): void {
    const network = this.#networks.get(raw)
    if (network === undefined) return
    const left = (this.#reservations.get(network) as number) - 1
    if (left > 0) this.#reservations.set(network, left)
    else this.#reservations.delete(network)
    this.#networks.delete(raw)
    this.#countConnections()
  }

  add(
    socket: WebSocket,
    raw: Socket,
    facts: Pick<Client, 'address' | 'protocol'>,
    { expires, isOperator, tenant, scope, rate }: AuthResult,
  ): Client {
    const { runtime, limits } = this.#context
    const perSecond = isOperator ? Infinity : limits.messagesPerSecond
    const client = new Client(socket, raw, { ...facts, perSecond, tenant, scope, rate }, this.#context)
    const expire = (): void => this.#dismiss(client, { reason: 'token', error: expiredToken() })
    const cancelExpiry = expires === Infinity ? undefined : atTime(runtime, expires, expire)
    this.#open.add(client)
    socket.once('close', () => {
      cancelExpiry?.()
      this.#open.delete(client)
      if (this.#open.size > 0) return
      this.#buffers.set(NO_COST)
      this.#cancelCheck?.()
      this.#cancelCheck = undefined
    })
    this.#checkLater()
    return client
  }

  refusalOfStore(open: number, openInAll: number): Refusal | undefined {
    const { storesPerConnection, openStores } = this.#context.limits
    if (open >= storesPerConnection) return overLimit('storesPerConnection', `this connection has ${open} stores open`)
    if (openInAll >= openStores) return overLimit('openStores', `all connections have ${openInAll} stores open`)
    return this.#context.memory.refusalOf('another store', OPEN_STORE, open * OPEN_STORE.bytes)
  }

  /** Stops reading a few clients at a time, and closes each once it has had its answers. */
  async drain(timeoutMs: number): Promise<void> {
    const { runtime } = this.#context
    const waiting = [...this.#open]
    const held = new Set<Client>()
    const atOnce = Math.max(RELAY.drainedAtOnce, (waiting.length * RELAY.pauseMs) / (timeoutMs / 2))
    for (const deadline = runtime.now() + timeoutMs; this.#open.size > 0 && runtime.now() < deadline; ) {
      for (const client of waiting.splice(0, Math.ceil(atOnce))) held.add(client) && client.hold()
      await new Promise<void>((resolve) => runtime.setTimer(RELAY.pauseMs, resolve))
      for (const client of held)
        if (!client.session?.owedBytes && !client.queuedBytes && held.delete(client)) client.close(stopping())
    }
  }

  async close(): Promise<void> {
    const closed = Array.from(this.#open, ({ socket }) => new Promise((resolve) => socket.once('close', resolve)))
    for (const client of this.#open) client.close(stopping())
    await Promise.all(closed)
  }

  #dismiss(client: Client, refusal: Refusal): void {
    this.#context.refused({ ...refusal, client: client.address })
    client.close(refusal.error)
  }

  #cutOff(client: Client, refusal: Refusal): void {
    this.#context.refused({ ...refusal, client: client.address })
    client.cutOff(refusal.error)
  }

  #countConnections(): void {
    this.#connections.set(plus(NO_COST, CONNECTION, this.#networks.size))
  }

  #bufferHolders(): (Holder & { bufferedBytes: number })[] {
    return [...this.#open]
      .filter(({ isOpen }) => isOpen)
      .map((client) => {
        const cost = offHeap(client.memoryBytes)
        const evict = (refusal: Refusal): void => {
          this.#cutOff(client, refusal)
          this.#buffers.set(plus(this.#buffers.cost, cost, -1))
        }
        return { cost, evict, bufferedBytes: client.bufferedBytes }
      })
  }

  /** Also keeps them within `bufferedBytes`. A connection that is closing still has its buffers, and may add to them. */
  #measureBuffers(): void {
    const { limits, memory } = this.#context
    let excess = -limits.bufferedBytes
    let openBytes = 0
    let closingBytes = 0
    for (const { isOpen, bufferedBytes, memoryBytes, socket } of this.#open) {
      if (isOpen) {
        excess += bufferedBytes
        openBytes += memoryBytes
      } else if (closingBytes + bufferedBytes > memory.capacity.bytes * RELAY_MEMORY.closingShare) socket.terminate()
      else closingBytes += bufferedBytes
    }
    this.#buffers.set(offHeap(openBytes))
    if (excess <= 0) return
    const holders = this.#bufferHolders().sort((one, other) => other.bufferedBytes - one.bufferedBytes)
    for (const { bufferedBytes, evict } of holders) {
      evict(overLimit('bufferedBytes', `${bufferedBytes} bytes are on their way on this connection`))
      excess -= bufferedBytes
      if (excess <= 0) break
    }
  }

  /** Finds what grows without much coming in, such as the answers to clients that do not read. */
  #checkLater(): void {
    const { runtime, memory } = this.#context
    this.#cancelCheck ??= runtime.setTimer(RELAY.bufferCheckMs + this.#open.size / 50, () => {
      this.#cancelCheck = undefined
      memory.check()
      this.#checkLater()
    })
  }
}
