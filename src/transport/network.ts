import { checkOptions, checkText, invalidArgument } from '../base/arguments.js'
import { PlaitError } from '../base/errors.js'
import type { Runtime } from '../base/runtime.js'
import { ignore, type WaitOptions, Waits } from '../base/waiting.js'
import type { Hash } from '../codec/cid.js'
import type { Hub, LinkObserver } from '../sync/hub.js'
import type { Link } from '../sync/link.js'
import { type ConnectionStatus, Dialer } from './dialer.js'
import { type Target, urlWithToken } from './target.js'
import type { Listener, ListenOptions, Transport } from './transport.js'

/** A connection to another peer, as it stands now. */
export interface ConnectionInfo {
  /** The URL without its query, or the remote address of an incoming connection. */
  url: string
  direction: 'outgoing' | 'incoming'
  status: ConnectionStatus
  /** What the other side calls itself. Nothing proves it. */
  peerId: string | undefined
  /** Why it is not online. */
  error: PlaitError | undefined
}

/** The events that peers and relays share. */
export interface NetworkEvents {
  emit(name: 'connect' | 'disconnect', connection: ConnectionInfo): unknown
  emit(name: 'error', error: PlaitError): unknown
}

function infoOf({ target, status, link, error }: Dialer): ConnectionInfo {
  return { url: target.label, direction: 'outgoing', status, peerId: link?.peerId || undefined, error }
}

export function checkListenOptions(options: ListenOptions | undefined): ListenOptions & { port: number; host: string } {
  const { port = 0, host = '127.0.0.1', token } = checkOptions('options', options)
  if (!Number.isInteger(port) || port < 0 || port > 65_535) throw invalidArgument('port', 'from 0 to 65535', port)
  // An empty token is most likely an unset variable, and must not leave the door open.
  if (token !== undefined) checkText('token', token)
  return { port, host: checkText('host', host), token }
}

/** The connections of one peer or relay, outgoing and incoming. */
export class Network {
  readonly #hub: Hub
  readonly #transport: Transport
  readonly #runtime: Runtime
  readonly #events: NetworkEvents
  readonly #changed: (connection: ConnectionInfo) => void
  readonly #waits: Waits
  readonly #dialers = new Map<string, Dialer>()
  readonly #incoming = new Map<Link, ConnectionInfo>()
  readonly #listeners = new Set<Promise<Listener>>()
  readonly #addresses = new Set<Target>()
  readonly #watchers = new Set<() => void>()
  readonly #stopWatchingDevice: (() => void) | undefined
  #closed: PlaitError | undefined

  constructor(
    hub: Hub,
    transport: Transport,
    runtime: Runtime,
    events: NetworkEvents,
    changed: (connection: ConnectionInfo) => void,
  ) {
    this.#hub = hub
    this.#transport = transport
    this.#runtime = runtime
    this.#events = events
    this.#changed = changed
    this.#waits = new Waits(runtime)
    this.#stopWatchingDevice = transport.whenBackOnline?.(() => {
      for (const { status, target } of [...this.#dialers.values()]) if (status === 'offline') this.dial(target)
    })
  }

  get connections(): ConnectionInfo[] {
    const incoming = [...this.#incoming.values()].filter(({ status }) => status === 'online')
    return [...Array.from(this.#dialers.values(), infoOf), ...incoming.map((info) => ({ ...info }))]
  }

  get status(): 'offline' | 'connecting' | 'online' {
    for (const { status } of this.#incoming.values()) if (status === 'online') return status
    const outgoing = Array.from(this.#dialers.values(), ({ status }) => status)
    return outgoing.includes('online') ? 'online' : outgoing.includes('connecting') ? 'connecting' : 'offline'
  }

  /** Why no peer may be answering, as a sentence. */
  explain(): string {
    const { connections } = this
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
      runtime: this.#runtime,
      open: (url, observer) => this.#hub.accept(this.#transport.dial(url), true, observer, target.scope),
      changed: (changed, before) => {
        if (changed.status !== before) this.#announce(infoOf(changed), before)
        for (const watcher of [...this.#watchers]) watcher()
      },
    })
    this.#dialers.set(target.label, dialer)
  }

  /** Dials a target for the sake of one log, unless it is dialed for it already. Returns the way to take that back. */
  dialFor(log: Hash, target: Target): () => Promise<void> {
    const { label } = target
    let replaced: { old: Target | undefined; widened: Target } | undefined
    const check = (): void => {
      const old = this.#dialers.get(label)
      // A connection that carries every log will do, unless it turns out to lack the token that this target has.
      const isGeneral = old !== undefined && !old.target.scope
      if (isGeneral && old.status === 'connecting') return
      this.#watchers.delete(check)
      if (isGeneral ? old.status !== 'refused' : old?.target.scope?.has(log) && old.status === 'online') return
      replaced = { old: old?.target, widened: { ...target, scope: new Set([...(old?.target.scope ?? []), log]) } }
      this.dial(replaced.widened)
    }
    const unwatch = this.#watch(check)
    return async () => {
      unwatch()
      if (!replaced || this.#dialers.get(label)?.target !== replaced.widened || this.#closed) return
      if (replaced.old) this.dial(replaced.old)
      else await this.hangUp(target)
    }
  }

  /** The URLs at which another device can find this one's copy of a log, tokens included. */
  async routesTo(log: Hash): Promise<string[]> {
    const dialed = Array.from(this.#dialers.values(), ({ target }) => target).filter(
      ({ scope }) => scope?.has(log) ?? true,
    )
    return Promise.all([...dialed, ...this.#addresses].map((target) => urlWithToken(target).catch(() => target.url)))
  }

  /** Calls back once every dialed connection has had its first try. Returns a cancel. */
  whenTried(callback: () => void): () => void {
    const check = (): void => {
      if ([...this.#dialers.values()].some(({ status }) => status === 'connecting')) return
      this.#watchers.delete(check)
      callback()
    }
    return this.#watch(check)
  }

  /** Waits for a dialed connection to be online. */
  online({ label }: Target, options: WaitOptions): Promise<void> {
    const explain = (): string => `to connect to ${this.#dialers.get(label)?.error?.message ?? label}. Still trying`
    return this.#waits.until<void>(options, explain, (resolve, reject) => {
      const check = (): void => {
        const dialer = this.#dialers.get(label)
        if (!dialer) reject(new PlaitError('CLOSED', `The connection to ${label} was given up`))
        else if (dialer.status === 'online') resolve()
        else if (dialer.status === 'refused') reject(dialer.error as PlaitError)
      }
      return this.#watch(check)
    })
  }

  async hangUp({ label }: Target): Promise<void> {
    const dialer = this.#dialers.get(label)
    this.#dialers.delete(label)
    for (const watcher of [...this.#watchers]) watcher()
    await dialer?.stop(new PlaitError('CLOSED', 'the peer hung up'))
  }

  async listen(options: ListenOptions | undefined): Promise<Listener> {
    if (this.#closed) throw this.#closed
    const checked = checkListenOptions(options)
    const starting = this.#transport.listen(checked, (connection, url) => {
      const info: ConnectionInfo = {
        url,
        direction: 'incoming',
        status: 'connecting',
        peerId: undefined,
        error: undefined,
      }
      const link = this.#hub.accept(connection, false, this.#observerOf(info))
      this.#incoming.set(link, info)
      if (this.#closed) link.close(this.#closed)
    })
    this.#listeners.add(starting)
    starting.catch(() => this.#listeners.delete(starting))
    const listener = await starting
    if (this.#closed) throw this.#closed
    const addresses = (listener.routes ?? [listener.url]).map((url) => ({ label: url, url, token: checked.token }))
    for (const address of addresses) this.#addresses.add(address)
    const close = async (): Promise<void> => {
      for (const address of addresses) this.#addresses.delete(address)
      if (this.#listeners.delete(starting)) await listener.close()
    }
    return { url: listener.url, close }
  }

  async close(reason: PlaitError): Promise<void> {
    this.#closed = reason
    this.#stopWatchingDevice?.()
    this.#watchers.clear()
    this.#waits.end(reason)
    const leaving = new PlaitError('CLOSED', 'the peer is stopping')
    const links = [...this.#incoming.keys()]
    for (const link of links) link.close(leaving)
    await Promise.all([
      ...links.map((link) => link.ended),
      ...Array.from(this.#dialers.values(), (dialer) => dialer.stop(leaving)),
      ...Array.from(this.#listeners, (starting) => starting.then((listener) => listener.close(), ignore)),
    ])
    this.#dialers.clear()
    this.#listeners.clear()
  }

  /** Runs `check` now, and whenever a dialed connection changes. Returns a cancel. */
  #watch(check: () => void): () => void {
    this.#watchers.add(check)
    check()
    return () => this.#watchers.delete(check)
  }

  #announce(connection: ConnectionInfo, before: ConnectionStatus): void {
    if (connection.status === 'online') this.#events.emit('connect', connection)
    else if (before === 'online') this.#events.emit('disconnect', connection)
    if (connection.status === 'refused' && connection.error) this.#events.emit('error', connection.error)
    this.#changed(connection)
  }

  #observerOf(info: ConnectionInfo): LinkObserver {
    const become = (change: Partial<ConnectionInfo>): void => {
      const before = info.status
      this.#announce({ ...Object.assign(info, change) }, before)
    }
    return {
      ready: (link) => become({ status: 'online', peerId: link.peerId }),
      closed: (link, error) => {
        this.#incoming.delete(link)
        become({ status: 'offline', error })
      },
    }
  }
}
