import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { WebSocket, WebSocketServer } from 'ws'
import { PlaitError } from '../../base/errors.js'
import { LOCAL, WIRE } from '../../base/limits.js'
import { ignore } from '../../base/waiting.js'
import { closeCodeOf, TOO_BIG } from '../../sync/connection.js'
import { SOCKET_OPTIONS } from '../../transport/socket-connection.js'
import type { ClientStatus, Refusal } from '../types.js'
import type { Pass } from './admission.js'

type Protocol = ClientStatus['protocol']
export type Upgraders = Record<Protocol, WebSocketServer>

export function upgradersFor(
  roomMessageBytes: number,
  refused: (refusal: Refusal, socket: WebSocket) => void,
): Upgraders {
  const upgraderFor = (maxPayload: number, closeCode: number, hint = ''): WebSocketServer => {
    class RelaySocket extends WebSocket {
      /** ws gives 1009 and no reason, after which a y-websocket client would send the same message for ever. */
      override close(code?: number, reason?: string | Buffer): void {
        if (code === TOO_BIG && this.readyState === this.OPEN) {
          const error = new PlaitError('TOO_LARGE', `A message has more than ${maxPayload} bytes${hint}`)
          refused({ reason: 'messageBytes', error }, this)
          super.close(closeCode, error.message)
        } else super.close(code, reason)
        // A socket that is held would not hear the answer.
        this.resume()
      }
    }
    const options = { maxPayload, noServer: true, clientTracking: false, WebSocket: RelaySocket as typeof WebSocket }
    return new WebSocketServer({ ...SOCKET_OPTIONS, ...options })
  }
  // ws keeps the limit in 32 bits.
  return {
    plaitdb: upgraderFor(WIRE.messageBytes, TOO_BIG),
    'y-websocket': upgraderFor(
      Math.min(roomMessageBytes, 2 ** 31 - 1),
      closeCodeOf('PROTOCOL_ERROR'),
      " (the relay's limit messageBytes)",
    ),
  }
}

/** A request for a WebSocket on its way through the middleware, which may answer it as it would any other. */
export class Upgrade {
  readonly protocol: Protocol
  readonly response: ServerResponse
  pass: Pass | undefined
  readonly #request: IncomingMessage
  readonly #head: Buffer
  readonly #upgrader: WebSocketServer
  readonly #timer: NodeJS.Timeout

  /** Throws if the answer to an earlier request still has the socket. */
  constructor(request: IncomingMessage, head: Buffer, protocol: Protocol, upgraders: Upgraders) {
    const raw: Socket = request.socket
    this.protocol = protocol
    this.#request = request
    this.#head = head
    this.#upgrader = upgraders[protocol]
    raw.on('error', ignore)
    this.response = new ServerResponse(request)
    this.response.shouldKeepAlive = false
    this.response.assignSocket(raw)
    this.#timer = setTimeout(() => raw.destroy(), LOCAL.handshakeMs).unref()
    this.response.on('finish', () => raw.destroySoon()).on('close', () => clearTimeout(this.#timer))
  }

  complete(opened: (socket: WebSocket) => void): void {
    const raw = this.#request.socket
    clearTimeout(this.#timer)
    this.response.detachSocket(raw)
    this.#upgrader.handleUpgrade(this.#request, raw, this.#head, opened)
  }
}
