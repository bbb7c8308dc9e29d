import '../../transport/ws-in-webpack.js'
import { type IncomingMessage, ServerResponse } from 'node:http'
import type { Socket } from 'node:net'
import { WebSocket, WebSocketServer } from '#ws'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { LOCAL, RELAY } from '../../base/limits.js'
import { WIRE } from '../../base/sync-limits.js'
import { closeCodeOf, TOO_BIG, TRY_AGAIN } from '../../sync/link/connection.js'
import { CLOSE_REASON_BYTES, clip } from '../../sync/link/messages.js'
import { SOCKET_OPTIONS } from '../../transport/node-connection.js'
import type { ClientStatus, Refusal } from '../types.js'
import type { AuthResult } from './admission.js'
import { type Attempt, RefusalDelays } from './refusal-delays.js'

type Protocol = ClientStatus['protocol']

/** y-websocket 3.1 gives up on these, and tries again on any other. */
const isFinal = (code: number): boolean => code >= 4400 && code < 4500

/** An incoming WebSocket, whose refusal may have to wait. */
export class RelaySocket extends WebSocket {
  /** Unset for a client that is no y-websocket provider. */
  attempt: Attempt | undefined
  speaks: Protocol = 'plaitdb'
  #finishRefusal: (() => void) | undefined

  /** It is still open, but only until its refusal is due. */
  get isRefused(): boolean {
    return this.#finishRefusal !== undefined
  }

  /** A second call ends the wait of a refusal, so that a relay can stop or shed a client at once. */
  override close(code?: number, reason?: string | Buffer): void {
    if (this.#finishRefusal) this.#finishRefusal()
    else if (code !== undefined && this.#mayWait(code)) this.refuse(code, reason)
    else this.#closeNow(code, reason)
  }

  refuse(code: number, reason?: string | Buffer): void {
    const attempt = this.readyState === this.OPEN ? this.attempt : undefined
    const finish = (): void => {
      attempt?.refused()
      this.#closeNow(code, reason)
    }
    const waitMs = attempt?.waitMs(isFinal(code)) ?? 0
    if (waitMs === 0) return void finish()
    const timer = setTimeout(() => this.close(), waitMs).unref()
    this.once('close', () => clearTimeout(timer))
    this.#finishRefusal = () => {
      this.#finishRefusal = undefined
      finish()
    }
    this.pause()
  }

  /**
   * Whether a close with this code may be delayed. On the PlaitDB endpoint only a protocol error is, which is what a
   * y-websocket provider gets if its URL lacks /yjs. A peer's link would go on syncing during any other delay.
   */
  #mayWait(code: number): boolean {
    return this.speaks === 'plaitdb' ? code === closeCodeOf('PROTOCOL_ERROR') : isFinal(code) || code === TRY_AGAIN
  }

  #closeNow(code?: number, reason?: string | Buffer): void {
    super.close(code, reason)
    // A paused socket would not read the client's close frame.
    this.resume()
  }
}

/** What the upgrades of one relay share. */
export class Upgraders {
  readonly servers: Record<Protocol, WebSocketServer>
  readonly refusalDelays = new RefusalDelays()
  /** The refused sockets whose close is being delayed. No other limit counts them. */
  readonly waiting = new Set<RelaySocket>()

  constructor(roomMessageBytes: number, refused: (refusal: Refusal, socket: WebSocket) => void) {
    const serverFor = (maxPayload: number, closeCode: number, hint = ''): WebSocketServer => {
      class LimitedSocket extends RelaySocket {
        /** ws gives 1009 and no reason, after which a y-websocket client would send the same message for ever. */
        override close(code?: number, reason?: string | Buffer): void {
          if (code !== TOO_BIG || this.readyState !== this.OPEN) super.close(code, reason)
          else if (!this.isRefused) {
            const error = new PlaitError('TOO_LARGE', `A message has more than ${maxPayload} bytes${hint}`)
            refused({ reason: 'messageBytes', error }, this)
            super.close(closeCode, error.message)
          }
        }
      }
      const options = {
        maxPayload,
        noServer: true,
        clientTracking: false,
        WebSocket: LimitedSocket as typeof WebSocket,
      }
      return new WebSocketServer({ ...SOCKET_OPTIONS, ...options })
    }
    // ws keeps the limit in 32 bits.
    this.servers = {
      plaitdb: serverFor(WIRE.messageBytes, TOO_BIG),
      'y-websocket': serverFor(
        Math.min(roomMessageBytes, 2 ** 31 - 1),
        closeCodeOf('PROTOCOL_ERROR'),
        " (the relay's limit messageBytes)",
      ),
    }
  }

  close(): void {
    for (const socket of this.waiting) socket.close()
  }
}

/** A request for a WebSocket on its way through the middleware, which may answer it as it would any other. */
export class Upgrade {
  readonly protocol: Protocol
  readonly response: ServerResponse
  auth: AuthResult | undefined
  readonly #request: IncomingMessage
  readonly #head: Buffer
  readonly #upgraders: Upgraders
  readonly #attempt: Attempt | undefined
  readonly #timer: NodeJS.Timeout

  /** `url` follows the relay's path. Throws if the answer to an earlier request still has the socket. */
  constructor(request: IncomingMessage, head: Buffer, url: string, protocol: Protocol, upgraders: Upgraders) {
    const raw: Socket = request.socket
    this.protocol = protocol
    this.#request = request
    this.#head = head
    this.#upgraders = upgraders
    // A provider adds its room to the URL, also to one that lacks /yjs. A peer adds nothing, and backs off by itself.
    this.#attempt = /^\/[^?]/.test(url) ? upgraders.refusalDelays.attemptOf(request) : undefined
    raw.on('error', ignore)
    this.response = new ServerResponse(request)
    this.response.shouldKeepAlive = false
    this.response.assignSocket(raw)
    this.#timer = setTimeout(() => raw.destroy(), LOCAL.handshakeMs).unref()
    this.response.on('finish', () => raw.destroySoon()).on('close', () => clearTimeout(this.#timer))
  }

  complete(opened: (socket: RelaySocket) => void): void {
    const raw = this.#request.socket
    clearTimeout(this.#timer)
    this.response.detachSocket(raw)
    this.#upgraders.servers[this.protocol].handleUpgrade(this.#request, raw, this.#head, (socket) =>
      opened(Object.assign(socket as RelaySocket, { attempt: this.#attempt, speaks: this.protocol })),
    )
  }

  /** Browsers hide the status of a refused upgrade, but show the reason of a close. */
  refuse({ code, message }: PlaitError): void {
    const { waiting } = this.#upgraders
    if (this.#attempt?.refusals && waiting.size >= RELAY.waitingRefusals) {
      // Too many refusals are waiting, so fail the upgrade instead. Every version of y-websocket backs off from that.
      this.#attempt.refused()
      this.response.writeHead(503, { 'content-type': 'text/plain' }).end(`${message}\n`)
      return
    }
    this.complete((socket) => {
      socket.on('error', ignore).refuse(closeCodeOf(code), clip(message, CLOSE_REASON_BYTES))
      if (socket.isRefused) waiting.add(socket.once('close', () => waiting.delete(socket)))
    })
  }
}
