import { createPrivateKey, X509Certificate } from 'node:crypto'
import { createServer, type IncomingMessage, type Server } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import type { Duplex } from 'node:stream'
import { createSecureContext, Server as TlsServer } from 'node:tls'
import { ignore } from '../../base/async/waiting.js'
import { messageOf, mistake, PlaitError, printable } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { checkKnownOptions } from '../../base/options/arguments.js'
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

type Tls = NonNullable<Settings['tls']>

function checkPair(tls: Tls): { cert: Buffer; key: Buffer } {
  const { cert, key } = checkKnownOptions('tls', tls, ['cert', 'key'])
  if (!cert?.length || !key?.length) throw mistake('tls needs both a certificate and its key')
  try {
    const pair = { cert: Buffer.from(cert), key: Buffer.from(key) }
    // OpenSSL accepts a key of another type than the certificate's, and then fails every handshake.
    if (!new X509Certificate(pair.cert).checkPrivateKey(createPrivateKey(pair.key)))
      throw new Error('the key does not match the certificate')
    createSecureContext(pair)
    return pair
  } catch (cause) {
    const message = `tls needs a certificate and its key, both in PEM: ${printable(messageOf(cause))}`
    throw new PlaitError('INVALID_ARGUMENT', message, { cause })
  }
}

const ownServer = ({ tls }: Settings): Server =>
  tls ? createSecureServer({ ...TIMEOUTS, ...checkPair(tls) }) : createServer(TIMEOUTS)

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

  setTls(tls: Tls): void {
    if (this.#settings.server)
      throw mistake('This relay is on a server of your own. Call setSecureContext() of that server instead')
    if (!(this.#server instanceof TlsServer)) throw mistake('setTls() is for a relay that was started with `tls`')
    this.#server.setSecureContext(checkPair(tls))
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
