import { ignore } from '../base/async/waiting.js'
import { describe, type PlaitError } from '../base/errors.js'
import { checkOptions, checkText, invalidArgument } from '../base/options/arguments.js'
import type { Connection } from '../sync/link/connection.js'
import type { Link } from '../sync/link/link.js'
import type { SyncManager } from '../sync/sync-manager.js'
import { type ConnectionInfo, clockSkewOf } from './connection-info.js'
import type { ConnectionStatus } from './dialer.js'
import type { Target } from './target.js'
import type { Listener, ListenOptions, Transport } from './transport.js'

export function checkListenOptions(options: ListenOptions | undefined): ListenOptions & { port: number; host: string } {
  const { port = 0, host = '127.0.0.1', token, origins } = checkOptions('options', options)
  if (!Number.isInteger(port) || port < 0 || port > 65_535) throw invalidArgument('port', 'from 0 to 65535', port)
  // An empty token is most likely an unset variable, and must not let everyone in.
  if (token !== undefined) checkText('token', token)
  return { port, host: checkText('host', host), token, origins }
}

export interface IncomingContext {
  transport: Transport
  syncManager: SyncManager
  /** A connection's status has changed. */
  announce(connection: ConnectionInfo, before: ConnectionStatus): void
  warn(error: PlaitError): unknown
}

/** The listeners of a `Network`, and the connections that came through them. A page has none, and never loads this. */
export class Incoming {
  /** Where others can reach the listeners. */
  readonly addresses = new Set<Target>()
  readonly #context: IncomingContext
  readonly #listeners = new Set<Promise<Listener>>()
  readonly #links = new Map<Link, ConnectionInfo>()
  #closed: PlaitError | undefined

  constructor(context: IncomingContext) {
    this.#context = context
  }

  get hasOnline(): boolean {
    for (const { status } of this.#links.values()) if (status === 'online') return true
    return false
  }

  get online(): ConnectionInfo[] {
    return [...this.#links].flatMap(([link, info]) =>
      info.status === 'online' ? { ...info, ...clockSkewOf(link) } : [],
    )
  }

  async listen(options: ListenOptions | undefined): Promise<Listener> {
    const checked = checkListenOptions(options)
    const starting = this.#context.transport.listen(checked, (connection, url) => this.#accept(connection, url))
    this.#listeners.add(starting)
    starting.catch(() => this.#listeners.delete(starting))
    const listener = await starting
    if (this.#closed) throw this.#closed
    const addresses = (listener.urls ?? [listener.url]).map((url) => ({ label: url, url, token: checked.token }))
    for (const address of addresses) this.addresses.add(address)
    const close = async (): Promise<void> => {
      for (const address of addresses) this.addresses.delete(address)
      if (this.#listeners.delete(starting)) await listener.close()
    }
    return { url: listener.url, close }
  }

  /** Local callers get the error `reason`, and peers `leaving`. */
  async close(reason: PlaitError, leaving: PlaitError): Promise<void> {
    this.#closed = reason
    for (const link of this.#links.keys()) link.close(leaving)
    await Promise.all([
      ...Array.from(this.#links.keys(), (link) => link.ended),
      ...Array.from(this.#listeners, (starting) => starting.then((listener) => listener.close(), ignore)),
    ])
    this.#listeners.clear()
  }

  #accept(connection: Connection, url: string): Link {
    const { syncManager, announce, warn } = this.#context
    const info: ConnectionInfo = {
      url,
      direction: 'incoming',
      status: 'connecting',
      peerId: undefined,
      error: undefined,
    }
    const become = (change: Partial<ConnectionInfo>): void => {
      const before = info.status
      announce({ ...Object.assign(info, change), ...clockSkewOf(link) }, before)
    }
    // A relay's operator can do nothing about the clocks of its many clients.
    const clockRead = (): unknown =>
      syncManager.isRelay || syncManager.clockWarnings.check(`peer ${describe(link.peerId)}`, link, warn)
    const link: Link = syncManager.accept(connection, false, {
      ready: ({ peerId }) => {
        become({ status: 'online', peerId })
        clockRead()
      },
      clockRead,
      closed: (_, error) => {
        this.#links.delete(link)
        become({ status: 'offline', error })
      },
    })
    this.#links.set(link, info)
    if (this.#closed) link.close(this.#closed)
    return link
  }
}
