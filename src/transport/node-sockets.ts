import { createHash, timingSafeEqual } from 'node:crypto'
import { createServer, type IncomingMessage } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import { networkInterfaces } from 'node:os'
import { type ClientOptions, type ServerOptions, WebSocket, WebSocketServer } from 'ws'
import { messageOf, PlaitError, printable } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import { ignore } from '../base/waiting.js'
import { plainBytes } from '../codec/bytes.js'
import { type Connection, type ConnectionHandler, closeCodeOf, TOO_BIG } from '../sync/connection.js'
import type { Transport } from './transport.js'

const SOCKET_OPTIONS: ClientOptions & ServerOptions & { closeTimeout: number } = {
  maxPayload: WIRE.messageBytes,
  perMessageDeflate: false,
  closeTimeout: LOCAL.closeGraceMs,
}

class SocketConnection implements Connection {
  readonly #socket: WebSocket
  #unsent: Uint8Array[] = []
  #held: ((handler: ConnectionHandler) => void)[] = []
  #handler: ConnectionHandler | undefined

  constructor(socket: WebSocket) {
    this.#socket = socket
    let fault = ''
    socket.on('error', (error: Error & { errors?: Error[] }) => {
      // A host with several addresses fails with an AggregateError that has no message of its own.
      fault ||= error.message || messageOf(error.errors?.[0])
    })
    socket.on('open', () => {
      for (const bytes of this.#unsent.splice(0)) socket.send(bytes)
    })
    socket.on('message', (data: Buffer, isBinary) => {
      this.#deliver((handler) => handler.message(isBinary ? plainBytes(data) : ''))
    })
    socket.on('close', (code, reason) => this.#deliver((handler) => handler.closed(code, reason.toString() || fault)))
  }

  get bufferedBytes(): number {
    return this.#socket.bufferedAmount
  }

  watch(raw: Socket): void {
    raw.on('data', () => this.#handler?.activity())
  }

  listen(handler: ConnectionHandler): void {
    this.#handler = handler
    for (const event of this.#held.splice(0)) event(handler)
  }

  send(bytes: Uint8Array): void {
    if (this.#socket.readyState === WebSocket.CONNECTING) this.#unsent.push(bytes)
    else if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(bytes)
  }

  close(code: number, reason: string): void {
    this.#socket.close(code, reason)
  }

  #deliver(event: (handler: ConnectionHandler) => void): void {
    if (this.#handler) event(this.#handler)
    else this.#held.push(event)
  }
}

/** Hashing first gives both sides one length, so the time taken tells nothing of the token. */
function presents(request: IncomingMessage, token: string): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  const query = request.url?.split('?').slice(1).join('?') ?? ''
  // A token pasted into a URL may hold a plus sign, which a form decoder would turn into a space.
  const readings = [query, query.replaceAll('+', '%2B')].map((text) => new URLSearchParams(text).get('token') ?? '')
  return readings.some((given) => timingSafeEqual(digest(given), digest(token)))
}

function hostAndPort(address: string | undefined, port: number | undefined): string {
  return address?.includes(':') ? `[${address}]:${port}` : `${address}:${port}`
}

/** The addresses behind one that a server is bound to. */
function hostsOf(bound: string): string[] {
  if (bound !== '0.0.0.0' && bound !== '::') return [bound]
  const found = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? [])
  return found.filter(({ family }) => family === 'IPv4').map(({ address }) => address)
}

/** Takes the WebSockets whose URL starts with its path, once they have shown any token. */
export interface Route {
  readonly path: string
  readonly messageBytes: number
  /** The answer to a plain request for the path. */
  readonly info: object
  accept(socket: WebSocket, url: string): void
}

/** ws closes with 1009 and no reason, after which a y-websocket client would send the same message for ever. */
function serverFor(maxPayload: number): WebSocketServer {
  class Bounded extends WebSocket {
    override close(code?: number, reason?: string | Buffer): void {
      if (code !== TOO_BIG) super.close(code, reason)
      else super.close(closeCodeOf('PROTOCOL_ERROR'), `A message has more than ${maxPayload} bytes`)
    }
  }
  return new WebSocketServer<typeof WebSocket>({
    ...SOCKET_OPTIONS,
    noServer: true,
    maxPayload,
    WebSocket: Bounded as typeof WebSocket,
  })
}

/** WebSockets in Node. */
export const nodeTransport = (route?: Route): Transport => ({
  dial(url) {
    const socket = new WebSocket(url, SOCKET_OPTIONS)
    const connection = new SocketConnection(socket)
    // Listening for data any earlier would let bytes flow past before the WebSocket reads them.
    socket.once('upgrade', (response) => socket.once('open', () => connection.watch(response.socket)))
    return connection
  },

  async listen({ port, host, token }, accepted) {
    const sockets = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true })
    const routed = serverFor(route?.messageBytes ?? 0)
    const server = createServer(({ url = '' }, response) => {
      const [path] = url.split('?')
      if (route && [path, `${path}/`].includes(route.path)) {
        response.writeHead(200, { 'content-type': 'application/json' }).end(`${JSON.stringify(route.info)}\n`)
        return
      }
      response.writeHead(426, { 'content-type': 'text/plain', upgrade: 'websocket', connection: 'close' })
      response.end('This is a PlaitDB peer. Connect to it with a WebSocket.\n')
    })
    server.on('upgrade', (request, raw, head) => {
      const { url = '' } = request
      const taker = route && url.startsWith(route.path) ? route : undefined
      const upgrader = taker ? routed : sockets
      upgrader.handleUpgrade(request, raw, head, (socket) => {
        if (token !== undefined && !presents(request, token)) {
          // Browsers hide the status of a refused upgrade, but show the reason of a close.
          socket.on('error', ignore).close(closeCodeOf('UNAUTHORIZED'), 'the token is missing or wrong')
          return
        }
        if (taker) return taker.accept(socket, url)
        const connection = new SocketConnection(socket)
        connection.watch(request.socket)
        accepted(connection, hostAndPort(request.socket.remoteAddress, request.socket.remotePort))
      })
    })
    try {
      await new Promise<void>((resolve, reject) =>
        server.on('error', reject).listen({ port, host, backlog: 4096 }, resolve),
      )
    } catch (cause) {
      const message = `Cannot listen on ${printable(hostAndPort(host, port))}: ${printable(messageOf(cause))}`
      throw new PlaitError('LISTEN_FAILED', `${message}. Choose another port or host`, { cause })
    }
    const bound = server.address() as AddressInfo
    return {
      url: `ws://${hostAndPort(bound.address, bound.port)}`,
      routes: hostsOf(bound.address).map((address) => `ws://${hostAndPort(address, bound.port)}`),
      async close() {
        const closed = new Promise((resolve) => server.close(resolve))
        sockets.close()
        routed.close()
        server.closeAllConnections()
        for (const socket of [...sockets.clients, ...routed.clients])
          socket.close(closeCodeOf('CLOSED'), 'the peer stopped listening')
        await closed
      },
    }
  },
})
