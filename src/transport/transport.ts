import { onDemand } from '../base/on-demand.js'
import type { Connection } from '../sync/link/connection.js'
import type { Link } from '../sync/link/link.js'

/** Where to accept connections. */
export interface ListenOptions {
  /** The default, 0, picks a free port. */
  port?: number
  /** The default is 127.0.0.1, which only this machine can reach. */
  host?: string
  /** If set, a peer must present it to connect. */
  token?: string
  /** The web pages that may connect, such as `https://example.com`, or `'*'`. Without this or a token, only local ones. */
  origins?: readonly string[]
}

/** A socket that accepts peers. */
export interface Listener {
  /** The URL that peers connect to, without any token. */
  readonly url: string
  /** @internal The URLs that other machines can use, where `url` names every interface at once. */
  readonly urls?: readonly string[]
  /** Stops accepting, and closes the connections that came through it. */
  close(): Promise<void>
}

/** Starts the protocol on a connection that has come in. */
export type Accept = (connection: Connection, from: string) => Link

/** How connections are made on one platform. */
export interface Transport {
  /** Loads its code. It is awaited before `dial` or `listen` is called. */
  load?(): Promise<unknown>
  /** Gives a connection at once. One that cannot be made reports that by closing. */
  dial(url: string): Connection
  listen(options: ListenOptions & { port: number; host: string }, accepted: Accept): Promise<Listener>
  /** Calls back whenever the device gains or loses its network. Returns a cancel. */
  watchNetwork?(callback: (isOnline: boolean) => void): () => void
}

/** A transport whose code loads with the first connection, so that a program that stays offline never waits for it. */
export function lazyTransport<Module>(load: () => Promise<Module>, pick: (module: Module) => Transport): Transport {
  const loadOnce = onDemand('syncing', load)
  let loaded: Transport
  return {
    async load() {
      loaded = pick(await loadOnce())
    },
    dial: (url) => loaded.dial(url),
    listen: (options, accepted) => loaded.listen(options, accepted),
  }
}
