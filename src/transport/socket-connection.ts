import type { Socket } from 'node:net'
import { type ClientOptions, type ServerOptions, WebSocket } from 'ws'
import { ignore } from '../base/async/waiting.js'
import { messageOf, type PlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import { plainBytes } from '../codec/bytes.js'
import { type Connection, type ConnectionHandler, closeCodeOf, TRY_AGAIN } from '../sync/link/connection.js'
import { CLOSE_REASON_BYTES, clip } from '../sync/link/messages.js'

export const SOCKET_OPTIONS: ClientOptions & ServerOptions & { closeTimeout: number } = {
  maxPayload: WIRE.messageBytes,
  perMessageDeflate: false,
  closeTimeout: LOCAL.closeGraceMs,
}

export class SocketConnection implements Connection {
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
    let isLimited = false
    socket.on('unexpected-response', (_, { statusCode, headers }) => {
      isLimited = statusCode === 429
      fault = isLimited
        ? `too many requests (429). Try again in ${Number(headers['retry-after']) || 1} s`
        : `Unexpected server response: ${statusCode}`
      socket.terminate()
    })
    socket.on('open', () => {
      for (const bytes of this.#unsent.splice(0)) socket.send(bytes)
    })
    socket.on('message', (data: Buffer, isBinary) => {
      this.#deliver((handler) => handler.message(isBinary ? plainBytes(data) : ''))
    })
    socket.on('close', (code, reason) =>
      this.#deliver((handler) => handler.closed(isLimited ? TRY_AGAIN : code, reason.toString() || fault)),
    )
  }

  get bufferedBytes(): number {
    return this.#socket.bufferedAmount
  }

  /** Reports raw bytes as activity, so that a large message on a slow link is not taken for silence. */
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

/** Refuses a socket by closing it. Browsers hide the status of a refused upgrade, but show the reason of a close. */
export function turnAway(socket: WebSocket, { code, message }: PlaitError): void {
  socket.on('error', ignore).close(closeCodeOf(code), clip(message, CLOSE_REASON_BYTES))
}
