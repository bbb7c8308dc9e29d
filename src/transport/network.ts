import { Condition } from '../base/async/condition.js'
import { PendingWaits, type WaitOptions } from '../base/async/waiting.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import { checkDuration, invalidArgument } from '../base/options/arguments.js'
import { correctedTime, remoteTime } from '../base/remote-clock.js'
import type { Hash } from '../codec/cid.js'
import { type ConnectionInfo, clockSkewOf } from './connection-info.js'
import { type ConnectionStatus, Dialer, type DialerContext } from './dialer.js'
import type { Incoming } from './incoming.js'
import { type Target, urlWithToken } from './target.js'
import type { Listener, ListenOptions } from './transport.js'

export const loadIncoming = onDemand('listening', () => import('./incoming.js'))

/** The events that peers and relays share. */
export interface NetworkEvents {
  emit(name: 'connect' | 'disconnect', connection: ConnectionInfo): unknown
  emit(name: 'error', error: PlaitError): unknown
}

export interface NetworkContext extends Pick<DialerContext, 'runtime' | 'transport' | 'loadSyncManager'> {
  events: NetworkEvents
  /** Called after the events, whenever a connection's status has changed. */
  changed(connection: ConnectionInfo): void
}

function infoOf({ target, status, link, error }: Dialer): ConnectionInfo {
  return {
    url: target.label,
    direction: 'outgoing',
    status,
    peerId: link?.peerId || undefined,
    error,
    ...clockSkewOf(link),
  }
}

/** Whether the other side has refused the connection, for good or because of a limit. The latter is tried again. */
function isTurnedAway({ status, error }: Pick<ConnectionInfo, 'status' | 'error'>): boolean {
  return status === 'refused' || error?.code === 'LIMIT_EXCEEDED'
}

export function notAnsweredBy(peer: string): string {
  return `${peer} has not answered yet: the connection is slow or busy`
}

export function checkHeartbeat(heartbeatMs: unknown): number {
  const checked = checkDuration('heartbeatMs', heartbeatMs, LOCAL.heartbeatMs)
  if (checked < 1) throw invalidArgument('heartbeatMs', 'at least 1', heartbeatMs)
  return checked
}

/** The connections of one peer or relay, outgoing and incoming. */
export class Network {
  readonly #context: NetworkContext
  readonly #waits: PendingWaits
  readonly #warn = (error: PlaitError): unknown => this.#context.events.emit('error', error)
  readonly #dialers = new Map<string, Dialer>()
  readonly #dialersChanged = new Condition()
  readonly #stopWatchingDevice: (() => void) | undefined
  #incoming: Incoming | undefined
  #closed: PlaitError | undefined

  constructor(context: NetworkContext) {
    const { runtime, transport } = context
    this.#context = context
    this.#waits = new PendingWaits(runtime)
    this.#stopWatchingDevice = transport.watchNetwork?.((isOnline) => {
      for (const { status, target, link } of [...this.#dialers.values()]) {
        // Without this, a dead socket would stay open until heartbeats are missed. A link that still works, to a relay
        // on this machine, is closed too, but is soon dialed again.
        if (!isOnline) link?.close(new PlaitError('UNREACHABLE', 'this device is offline'))
        else if (status === 'offline') this.dial(target)
      }
    })
  }

  /** Milliseconds since 1970: by this device's clock, or by a relay's where that shows it to be wrong. */
  now(): number {
    const relayTimes: number[] = []
    for (const { relayClock, status, target } of this.#dialers.values()) {
      // A relay that an invite named was chosen by someone else, for one store, so its clock is not trusted.
      const time = relayClock && !target.scope && remoteTime(this.#context.runtime, relayClock, status === 'online')
      if (typeof time === 'number') relayTimes.push(time)
    }
    return correctedTime(this.#context.runtime.now(), relayTimes)
  }

  get connections(): ConnectionInfo[] {
    return [...Array.from(this.#dialers.values(), infoOf), ...(this.#incoming?.online ?? [])]
  }

  get status(): 'offline' | 'connecting' | 'online' {
    if (this.#incoming?.hasOnline) return 'online'
    const outgoing = Array.from(this.#dialers.values(), ({ status }) => status)
    return outgoing.includes('online') ? 'online' : outgoing.includes('connecting') ? 'connecting' : 'offline'
  }

  /** Why no peer may be answering, as a sentence. */
  explain(): string {
    const { connections } = this
    for (const { status, link, target } of this.#dialers.values()) {
      if (status === 'online' && link?.isQuestionUnderWay) return notAnsweredBy(target.label)
    }
    if (connections.some(({ status }) => status === 'online')) {
      const isConfined = [...this.#dialers.values()].some(({ target }) => target.scope)
      const hint = '. A connection that join() made carries only the joined store, until connect() is called for it'
      return `No connected peer has it open${isConfined ? hint : ''}`
    }
    if (connections.length === 0) return 'No peer is connected: pass `peers` to createInstance, or call connect()'
    return `No peer is connected. ${connections.map(({ url, error }) => error?.message ?? `${url} has not answered`).join('. ')}`
  }

  /** Keeps a connection up from now on. One that is down is tried again at once. */
  dial(target: Target): void {
    if (this.#closed) throw this.#closed
    const old = this.#dialers.get(target.label)
    const same =
      old?.target.url === target.url && old.target.token === target.token && old.target.scope === target.scope
    if (same && (old.status === 'online' || old.status === 'connecting')) return
    void old?.stop(new PlaitError('CLOSED', 'the peer is reconnecting'))
    const dialer = new Dialer(target, {
      ...this.#context,
      relayClock: old?.relayClock,
      changed: (changed, before) => {
        if (changed.status !== before) this.#announce(infoOf(changed), before)
        this.#dialersChanged.notify()
      },
      clockRead: (link, { clockWarnings }) => clockWarnings.check(target.label, link, this.#warn),
    })
    this.#dialers.set(target.label, dialer)
  }

  dialerOf({ label }: Target): Dialer | undefined {
    return this.#closed ? undefined : this.#dialers.get(label)
  }

  /** The URLs at which another device can find this one's copy of a log, tokens included. */
  async urlsFor(log: Hash): Promise<string[]> {
    const targets = [...this.#dialersFor(log).map(({ target }) => target), ...(this.#incoming?.addresses ?? [])]
    return Promise.all(targets.map((target) => urlWithToken(target).catch(() => target.url)))
  }

  /** Calls back if every peer that could bring a log has refused this side for good. Returns a cancel. */
  whenRefused(log: Hash, callback: (error: PlaitError) => void): () => void {
    return this.watch(() => {
      const dialers = this.#dialersFor(log)
      if (dialers.length === 0 || this.#incoming?.addresses.size) return
      if (dialers.every(({ status }) => status === 'refused')) callback(dialers[0].error as PlaitError)
    })
  }

  /** Calls back once every dialed connection has had its first try. Returns a cancel. */
  whenTried(callback: () => void): () => void {
    let isTried = false
    return this.watch(() => {
      if (isTried) return
      isTried = [...this.#dialers.values()].every(({ status }) => status !== 'connecting')
      if (isTried) callback()
    })
  }

  /** Waits for a dialed connection to be online. */
  online({ label }: Target, options: WaitOptions): Promise<void> {
    const explain = (): string => `to connect to ${this.#dialers.get(label)?.error?.message ?? label}. Still trying`
    return this.#waits.until<void>(options, explain, (resolve, reject) =>
      this.watch(() => {
        const dialer = this.#dialers.get(label)
        if (!dialer) reject(new PlaitError('CLOSED', `The connection to ${label} was given up`))
        else if (dialer.status === 'online') resolve()
        else if (isTurnedAway(dialer)) reject(dialer.error as PlaitError)
      }),
    )
  }

  async hangUp({ label }: Target): Promise<void> {
    const dialer = this.#dialers.get(label)
    this.#dialers.delete(label)
    this.#dialersChanged.notify()
    await dialer?.stop(new PlaitError('CLOSED', 'the peer hung up'))
  }

  async listen(options: ListenOptions | undefined): Promise<Listener> {
    const [syncManager, { Incoming }] = await Promise.all([this.#context.loadSyncManager(), loadIncoming()])
    if (this.#closed) throw this.#closed
    const announce = (connection: ConnectionInfo, before: ConnectionStatus): void => this.#announce(connection, before)
    this.#incoming ??= new Incoming({ transport: this.#context.transport, syncManager, announce, warn: this.#warn })
    return this.#incoming.listen(options)
  }

  /** Closes every connection and listener. Local callers get the error `reason`, which peers are not told. */
  async close(reason: PlaitError): Promise<void> {
    this.#closed = reason
    this.#stopWatchingDevice?.()
    this.#waits.end(reason)
    const leaving = new PlaitError('CLOSED', 'the peer is stopping')
    await Promise.all([
      this.#incoming?.close(reason, leaving),
      ...Array.from(this.#dialers.values(), (dialer) => dialer.stop(leaving)),
    ])
    this.#dialers.clear()
  }

  /** Runs `check` now, and whenever a dialed connection changes before the close. Returns a cancel. */
  watch(check: () => void): () => void {
    const cancel = this.#dialersChanged.watch(() => this.#closed || check())
    check()
    return cancel
  }

  #dialersFor(log: Hash): Dialer[] {
    return [...this.#dialers.values()].filter(({ target }) => target.scope?.has(log) ?? true)
  }

  #announce(connection: ConnectionInfo, before: ConnectionStatus): void {
    const { events, changed } = this.#context
    if (connection.status === 'online') events.emit('connect', connection)
    else if (before === 'online') events.emit('disconnect', connection)
    if (connection.direction === 'outgoing' && isTurnedAway(connection))
      events.emit('error', connection.error as PlaitError)
    changed(connection)
  }
}
