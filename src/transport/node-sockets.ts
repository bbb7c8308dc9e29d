import './ws-in-webpack.js'
import { createServer, type Server, type ServerResponse } from 'node:http'
import type { AddressInfo } from 'node:net'
import { networkInterfaces } from 'node:os'
// Bun replaces the package `ws` by its own, which hides the socket beneath. Heartbeats and a relay's limits need that
// socket, so `#ws` gives Bun the real package under another name.
import { WebSocket, WebSocketServer } from '#ws'
import { messageOf, PlaitError, printable } from '../base/errors.js'
import { NodeConnection, SOCKET_OPTIONS, turnAway } from './node-connection.js'
import { checkOrigins, isLoopback, matchesAny, refusalOfOrigin, tokensIn, wrongToken } from './request-auth.js'
import type { Transport } from './transport.js'

export function hostAndPort(address: string | undefined, port: number | undefined): string {
  return address?.includes(':') ? `[${address}]:${port}` : `${address}:${port}`
}

/** The addresses behind one that a server is bound to. */
function hostsOf(bound: string): string[] {
  if (bound !== '0.0.0.0' && bound !== '::') return [bound]
  const found = Object.values(networkInterfaces()).flatMap((addresses) => addresses ?? [])
  return found.filter(({ family }) => family === 'IPv4').map(({ address }) => address)
}

export async function bind(server: Server, port: number, host: string): Promise<AddressInfo> {
  try {
    await new Promise<void>((resolve, reject) =>
      server.on('error', reject).listen({ port, host, backlog: 4096 }, resolve),
    )
  } catch (cause) {
    const message = `Cannot listen on ${printable(hostAndPort(host, port))}: ${printable(messageOf(cause))}`
    throw new PlaitError('LISTEN_FAILED', `${message}. Choose another port or host`, { cause })
  }
  return server.address() as AddressInfo
}

export function askForWebSocket(response: ServerResponse): void {
  response.writeHead(426, { 'content-type': 'text/plain', upgrade: 'websocket', connection: 'close' })
  response.end('This is a PlaitDB peer. Connect to it with a WebSocket.\n')
}

/** WebSockets in Node. */
export const nodeTransport: Transport = {
  dial: (url) => new NodeConnection(new WebSocket(url, SOCKET_OPTIONS)),

  async listen({ port, host, token, ...options }, accepted) {
    const origins = checkOrigins(options.origins)
    const sockets = new WebSocketServer({ ...SOCKET_OPTIONS, noServer: true })
    const server = createServer((_, response) => askForWebSocket(response))
    server.on('upgrade', (request, raw, head) => {
      const { localAddress, remoteAddress, remotePort } = request.socket
      sockets.handleUpgrade(request, raw, head, (socket) => {
        const refusal =
          refusalOfOrigin(request, origins, token === undefined && isLoopback(localAddress)) ??
          (token === undefined || matchesAny(tokensIn(request), [token]) ? undefined : wrongToken())
        if (refusal) turnAway(socket, refusal)
        else accepted(new NodeConnection(socket, request.socket), hostAndPort(remoteAddress, remotePort))
      })
    })
    const bound = await bind(server, port, host)
    return {
      url: `ws://${hostAndPort(bound.address, bound.port)}`,
      urls: hostsOf(bound.address).map((address) => `ws://${hostAndPort(address, bound.port)}`),
      async close() {
        const closed = new Promise((resolve) => server.close(resolve))
        sockets.close()
        server.closeAllConnections()
        for (const socket of sockets.clients) turnAway(socket, new PlaitError('CLOSED', 'the peer stopped listening'))
        await closed
      },
    }
  },
}
