import { type ErrorCode, PlaitError, printable } from '../../base/errors.js'
import type { Hash } from '../../codec/cid.js'

export interface ConnectionHandler {
  /** A text frame arrives as a string. */
  message(data: Uint8Array | string): void
  /** Part of a message arrived, so the link is alive. */
  activity(): void
  /** Called once, whichever side closed. */
  closed(code: number, reason: string): void
}

/** An ordered, reliable stream of messages, such as a WebSocket. */
export interface Connection {
  /** Bytes that were sent but have not left yet. */
  readonly bufferedBytes: number
  /** This side is not reading, so silence tells nothing of the other. */
  readonly isHeld?: boolean
  /** Whom a relay counts the stores against that the other side brings. */
  readonly tenant?: string
  /** Gives an error if the other side may have nothing to do with this log. */
  refuseLog?(log: Hash): PlaitError | undefined
  /**
   * Gives an error if the other side may not open one more store. `open` counts the stores open on this connection, and
   * `openInAll` those on all incoming connections.
   */
  refuseStore?(open: number, openInAll: number): PlaitError | undefined
  /** Called when the other side brings a store that this side lacks, so that a rate limit can charge for the work. */
  broughtStore?(): void
  /** Called for a block of a file that this side had asked for, which is far less work than entries of its size. */
  broughtBlock?(bytes: number): void
  /** Messages that came earlier are held until this is called. */
  listen(handler: ConnectionHandler): void
  send(bytes: Uint8Array): void
  /** Tells the other side why, and ends within a bounded time whether or not it answers. */
  close(code: number, reason: string): void
}

const GOING_AWAY = 1001
export const TOO_BIG = 1009
export const TRY_AGAIN = 1013

const CLOSE_CODES: [ErrorCode, number][] = [
  ['PROTOCOL_ERROR', 4400],
  ['UNAUTHORIZED', 4401],
  ['TIMEOUT', 4408],
  ['UNSUPPORTED', 4426],
  ['PROTOCOL_ERROR', TOO_BIG],
  ['LIMIT_EXCEEDED', TRY_AGAIN],
]

export function closeCodeOf(code: ErrorCode): number {
  return CLOSE_CODES.find(([known]) => known === code)?.[1] ?? GOING_AWAY
}

/** Why the other side closed a connection. */
export function errorOfClose(code: number, reason: string): PlaitError {
  const known = CLOSE_CODES.find(([, candidate]) => candidate === code)?.[0] ?? 'UNREACHABLE'
  const cause = printable(reason) || (code === TOO_BIG ? 'a message was too large' : `code ${code}`)
  return new PlaitError(known, `The connection was closed: ${cause}`)
}
