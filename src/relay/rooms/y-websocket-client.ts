import type { Ticket } from '../../access/invites/ticket.js'
import { ignore } from '../../base/async/waiting.js'
import type { ErrorCode, PlaitError } from '../../base/errors.js'
import { SYNC } from '../../base/sync-limits.js'
import { plainBytes } from '../../codec/bytes.js'
import { TRY_AGAIN } from '../../sync/link/connection.js'
import { CLOSE_REASON_BYTES, clip } from '../../sync/link/messages.js'
import type { Client } from '../http/client.js'
import type { RelaySocket } from '../http/websocket-handshake.js'
import { isTemporary } from '../refusals.js'
import { MarkerFilter } from './void-markers.js'

/** y-websocket 3.1 gives up on a code from 4400 to 4499, and tries again on any other. */
const FINAL_CODES: Partial<Record<ErrorCode, number>> = {
  PROTOCOL_ERROR: 4400,
  INVALID_ARGUMENT: 4400,
  INVALID_ADDRESS: 4400,
  TOO_LARGE: 4400,
  UNAUTHORIZED: 4401,
  ACCESS_DENIED: 4403,
  TYPE_MISMATCH: 4403,
  NOT_HOSTED: 4403,
  NOT_FOUND: 4404,
  REFUSED: 4409,
  LIMIT_EXCEEDED: 4413,
  UNSUPPORTED: 4426,
}

/** The socket of a stock y-websocket client. It is not read until `listen` is called. */
export class YWebsocketClient {
  /** Unset in a named room. */
  ticket: Ticket | undefined
  /** The awareness clients that it speaks for. */
  readonly clients = new Set<number>()
  readonly markerFilter = new MarkerFilter()
  readonly ended: Promise<void>
  /** Its edits that are still to be stored. */
  owedBytes = 0
  readonly #client: Client
  readonly #socket: RelaySocket
  readonly #startReading: () => void
  #silentBeats = 0
  #isAnswering = false
  #hasAsked = false
  /** Its messages that still wait for their turn are then dropped. */
  #isSentAway = false
  /** Set while the answer to its first sync request is held back. See `listen`. */
  #probation: NodeJS.Timeout | undefined
  #nextAnswer: (() => Uint8Array) | undefined

  constructor(client: Client) {
    const socket = client.socket as RelaySocket
    client.session = this
    this.#client = client
    this.#socket = socket
    this.#startReading = client.hold()
    socket.on('error', ignore).on('pong', () => {
      this.#silentBeats = 0
    })
    this.ended = new Promise((resolve) => socket.once('close', () => resolve()))
  }

  get mayWrite(): boolean {
    return this.ticket?.role !== 'read'
  }

  get isOpen(): boolean {
    return this.#client.isOpen && !this.#socket.isRefused
  }

  listen(take: (message: Uint8Array) => void): void {
    this.#socket.on('message', (data: Buffer) => {
      this.#silentBeats = 0
      if (this.isOpen) this.#client.inTurn(data.length, () => this.#isSentAway || take(plainBytes(data)))
    })
    // A provider reports `synced` as soon as it has an answer. A client that was refused a moment ago may be refused
    // again, so its answer waits until its state has been accepted, or its refusal delay is over.
    const waitMs = this.#socket.attempt?.waitMs(true)
    if (waitMs) this.#probation = setTimeout(() => this.trustDeletions(), waitMs).unref()
    this.#startReading()
  }

  /** Lets a client that was refused a moment ago have its answer. */
  trustDeletions(): void {
    if (!this.#probation) return
    clearTimeout(this.#probation)
    this.#probation = undefined
    if (this.#nextAnswer) this.answer(this.#nextAnswer)
  }

  /** Reads nothing more until then. */
  holdUntil(settled: Promise<void>): void {
    void settled.catch(ignore).then(this.#client.hold())
  }

  /** A client that does not read is cut off. It loses nothing, since it syncs anew when it returns. */
  send(message: Uint8Array, sent?: () => void): void {
    if (this.#socket.bufferedAmount > SYNC.unsentBytes) this.#socket.terminate()
    else if (this.isOpen) this.#socket.send(message, sent)
  }

  /**
   * Answers a sync request. An answer can be large, so one is sent at a time, and of the requests that arrive meanwhile
   * only the last is answered.
   */
  answer(make: () => Uint8Array): void {
    const mustWait = this.#isAnswering || this.#probation !== undefined
    this.#hasAsked = true
    this.#nextAnswer = mustWait ? make : undefined
    if (mustWait || !this.isOpen) return
    const message = make()
    this.#isAnswering = true
    this.#client.queued(message.length)
    this.send(message, () =>
      setImmediate(() => {
        this.#isAnswering = false
        if (this.#nextAnswer) this.answer(this.#nextAnswer)
      }),
    )
  }

  beat(): void {
    if (this.#socket.isRefused) return
    if (!this.#client.isHeld && ++this.#silentBeats > SYNC.silentHeartbeats) this.#socket.terminate()
    else if (this.isOpen) this.#socket.ping()
  }

  close(error: PlaitError): void {
    const { code, message } = error
    this.#isSentAway = true
    if (!this.isOpen) return
    // Every provider begins with a sync request, so this is some other program, and its refusal need not be delayed.
    if (code === 'PROTOCOL_ERROR' && !this.#hasAsked) this.#socket.attempt = undefined
    // The text of any other error may name local paths.
    const reason = FINAL_CODES[code] || code === 'CLOSED' ? message : "The relay's storage failed"
    this.#socket.close(
      isTemporary(error) ? TRY_AGAIN : (FINAL_CODES[code] ?? TRY_AGAIN),
      clip(reason, CLOSE_REASON_BYTES),
    )
  }
}
