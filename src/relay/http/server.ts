import { createServer, type IncomingMessage, type Server } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import type { Duplex } from 'node:stream'
import { Server as TlsServer } from 'node:tls'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { bind, hostAndPort } from '../../transport/node-sockets.js'
import type { Settings } from '../settings.js'
import type { RequestRouter } from './request-router.js'

/** A socket that has sent no request counts against no limit yet, so it must time out soon. */
const TIMEOUTS = {
  headersTimeout: LOCAL.handshakeMs,
  requestTimeout: LOCAL.handshakeMs,
  handshakeTimeout: LOCAL.handshakeMs,
  connectionsCheckingInterval: 1000,
}

function ownServer({ tls }: Settings): Server {
  if (!tls) return createServer(TIMEOUTS)
  try {
    return createSecureServer({ ...TIMEOUTS, cert: Buffer.from(tls.cert), key: Buffer.from(tls.key) })
  } catch (cause) {
    const message = `tls needs a certificate and its key, both in PEM: ${printable(messageOf(cause))}`
    throw new PlaitError('INVALID_ARGUMENT', message, { cause })
  }
}

/** The HTTP server that a relay listens on: its own, or the operator's. */
export class RelayServer {
  readonly #settings: Settings
  readonly #router: RequestRouter
  readonly #server: Server
  /** Those of its own server, in any state. */
  readonly #sockets = new Set<Duplex>()
  #url = ''

  constructor(settings: Settings, router: RequestRouter) {
    this.#settings = settings
    this.#router = router
    this.#server = settings.server ?? ownServer(settings)
  }

  get url(): string {
    const bound = this.#server.address()
    const scheme = this.#server instanceof TlsServer ? 'wss' : 'ws'
    if (typeof bound === 'object' && bound)
      this.#url = `${scheme}://${hostAndPort(bound.address, bound.port)}${this.#settings.path}`
    return this.#url
  }

  async start(): Promise<string> {
    const { server: given, port, host } = this.#settings
    this.#server.on('upgrade', this.#upgrade)
    if (given) return this.url
    this.#server.on('request', (request, response) => this.#router.request(request, response))
    this.#server.on('connection', (socket) =>
      this.#sockets.add(socket.once('close', () => this.#sockets.delete(socket))),
    )
    await bind(this.#server, port, host)
    return this.url
  }

  async close(): Promise<void> {
    const closed = this.#settings.server ? undefined : new Promise((resolve) => this.#server.close(resolve))
    await this.#router.close()
    this.#server.off('upgrade', this.#upgrade)
    for (const socket of this.#sockets) socket.destroy()
    await closed
  }

  /** Another listener may want an upgrade that is not the relay's. Without one it would hang. */
  readonly #upgrade = (request: IncomingMessage, raw: Duplex, head: Buffer): void => {
    try {
      if (this.#router.upgrade(request, head) || this.#server.listenerCount('upgrade') > 1) return
      raw.on('error', ignore).end('HTTP/1.1 404 Not Found\r\nconnection: close\r\n\r\n', () => raw.destroy())
    } catch {
      raw.destroy()
    }
  }
}
