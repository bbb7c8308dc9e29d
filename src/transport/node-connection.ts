import type { Socket } from 'node:net'
import type { ClientOptions, ServerOptions, WebSocket } from 'ws'
import { ignore } from '../base/async/waiting.js'
import { messageOf, type PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { WIRE } from '../base/sync-limits.js'
import { plainBytes } from '../codec/bytes.js'
import { closeCodeOf, TRY_AGAIN } from '../sync/link/connection.js'
import { CLOSE_REASON_BYTES, clip } from '../sync/link/messages.js'
import { FrameWriter } from './frame-writer.js'
import { WebSocketConnection } from './websocket-connection.js'

export const SOCKET_OPTIONS: ClientOptions & ServerOptions & { closeTimeout: number } = {
  maxPayload: WIRE.messageBytes,
  perMessageDeflate: false,
  closeTimeout: LOCAL.closeGraceMs,
}

/** A connection on a WebSocket of the package ws. */
export class NodeConnection extends WebSocketConnection {
  /** Unset for one that is dialed. */
  readonly #frames: FrameWriter | undefined

  /** `raw` is the socket beneath one that was accepted. One that is dialed has none until it opens. */
  constructor(socket: WebSocket, raw?: Socket) {
    super(socket)
    this.#frames = raw && new FrameWriter(socket, raw)
    if (raw) this.#watch(raw)
    // Listening for data any earlier would let bytes flow past before the WebSocket reads them.
    else socket.once('upgrade', (response) => socket.once('open', () => this.#watch(response.socket)))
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
    socket.on('open', () => this.opened())
    socket.on('message', (data: Buffer, isBinary) => {
      this.deliver((handler) => handler.message(isBinary ? plainBytes(data) : ''))
    })
    socket.on('close', (code, reason) =>
      this.deliver((handler) => handler.closed(isLimited ? TRY_AGAIN : code, reason.toString() || fault)),
    )
  }

  override get bufferedBytes(): number {
    return super.bufferedBytes + (this.#frames?.heldBytes ?? 0)
  }

  override send(bytes: Uint8Array): void {
    if (this.#frames) this.#frames.send(bytes)
    else super.send(bytes)
  }

  override close(code: number, reason: string): void {
    this.#frames?.flush()
    super.close(code, reason)
  }

  /** Reports raw bytes as activity, so that a large message on a slow link is not taken for silence. */
  #watch(raw: Socket): void {
    raw.on('data', () => this.handler?.activity())
  }
}

/** Refuses a socket by closing it. Browsers hide the status of a refused upgrade, but show the reason of a close. */
export function turnAway(socket: WebSocket, { code, message }: PlaitError): void {
  socket.on('error', ignore).close(closeCodeOf(code), clip(message, CLOSE_REASON_BYTES))
}
