import { ignore } from '../base/async/waiting.js'
import type { PlaitError } from '../base/errors.js'
import { checkOptions, checkText, invalidArgument } from '../base/options/arguments.js'
import type { Connection } from '../sync/link/connection.js'
import type { Link } from '../sync/link/link.js'
import type { SyncManager } from '../sync/sync-manager.js'
import { clockSkewOf } from './clock-warnings.js'
import type { ConnectionStatus } from './dialer.js'
import type { ConnectionInfo } from './network.js'
import type { Target } from './target.js'
import type { Listener, ListenOptions, Transport } from './transport.js'

interface IncomingObserver {
  changed(connection: ConnectionInfo, before: ConnectionStatus): void
  clockRead(link: Link): void
}

export function checkListenOptions(options: ListenOptions | undefined): ListenOptions & { port: number; host: string } {
  const { port = 0, host = '127.0.0.1', token, origins } = checkOptions('options', options)
  if (!Number.isInteger(port) || port < 0 || port > 65_535) throw invalidArgument('port', 'from 0 to 65535', port)
  // An empty token is most likely an unset variable, and must not let everyone in.
  if (token !== undefined) checkText('token', token)
  return { port, host: checkText('host', host), token, origins }
}

/** The sockets that a peer or relay listens on, and the connections that come through them. */
export class IncomingConnections {
  /** Where others can reach it. */
  readonly addresses = new Set<Target>()
  readonly #syncManager: SyncManager
  readonly #transport: Transport
  readonly #observer: IncomingObserver
  readonly #incoming = new Map<Link, ConnectionInfo>()
  readonly #listeners = new Set<Promise<Listener>>()
  #closed: PlaitError | undefined

  constructor(syncManager: SyncManager, transport: Transport, observer: IncomingObserver) {
    this.#syncManager = syncManager
    this.#transport = transport
    this.#observer = observer
  }

  get online(): ConnectionInfo[] {
    const online = [...this.#incoming].filter(([, { status }]) => status === 'online')
    return online.map(([link, info]) => ({ ...info, ...clockSkewOf(link) }))
  }

  get isOnline(): boolean {
    for (const { status } of this.#incoming.values()) if (status === 'online') return true
    return false
  }

  async listen(options: ListenOptions | undefined): Promise<Listener> {
    const checked = checkListenOptions(options)
    const starting = this.#transport.listen(checked, (connection, url) => this.#accept(connection, url))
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

  /** Closes every connection and listener. Local callers get the error `reason`, and peers are told `leaving`. */
  async close(reason: PlaitError, leaving: PlaitError): Promise<void> {
    this.#closed = reason
    const links = [...this.#incoming.keys()]
    for (const link of links) link.close(leaving)
    await Promise.all([
      ...links.map((link) => link.ended),
      ...Array.from(this.#listeners, (starting) => starting.then((listener) => listener.close(), ignore)),
    ])
    this.#listeners.clear()
  }

  #accept(connection: Connection, url: string): Link {
    const info: ConnectionInfo = {
      url,
      direction: 'incoming',
      status: 'connecting',
      peerId: undefined,
      error: undefined,
    }
    const become = (change: Partial<ConnectionInfo>): void => {
      const before = info.status
      this.#observer.changed({ ...Object.assign(info, change), ...clockSkewOf(link) }, before)
    }
    const link: Link = this.#syncManager.accept(connection, false, {
      ready: ({ peerId }) => {
        become({ status: 'online', peerId })
        this.#observer.clockRead(link)
      },
      clockRead: () => this.#observer.clockRead(link),
      closed: (_, error) => {
        this.#incoming.delete(link)
        become({ status: 'offline', error })
      },
    })
    this.#incoming.set(link, info)
    if (this.#closed) link.close(this.#closed)
    return link
  }
}
