/** What went wrong, in a form that programs can branch on. */
export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'INVALID_VALUE'
  | 'INVALID_ADDRESS'
  | 'INVALID_CURSOR'
  | 'TOO_LARGE'
  | 'NOT_FOUND'
  | 'ALREADY_EXISTS'
  | 'TYPE_MISMATCH'
  | 'UNSUPPORTED'
  | 'ACCESS_DENIED'
  | 'READ_ONLY'
  | 'WRONG_PASSWORD'
  | 'INVALID_INVITE'
  | 'INVITE_EXPIRED'
  | 'INVITE_USED'
  | 'INVITE_CANCELLED'
  | 'INVITER_OFFLINE'
  | 'CLOSED'
  | 'OFFLINE'
  | 'TIMEOUT'
  | 'ABORTED'
  | 'LOCKED'
  | 'STORAGE_FAILED'
  | 'DAMAGED'
  | 'MALFORMED'
  | 'BAD_SIGNATURE'
  | 'MISSING_PARENT'
  | 'INVALID_ENTRY'
  | 'SENSELESS_OPERATION'
  | 'REFUSED'
  | 'LIMIT_EXCEEDED'
  | 'NOT_HOSTED'
  | 'PROTOCOL_ERROR'
  | 'UNAUTHORIZED'
  | 'UNREACHABLE'
  | 'CLOCK_SKEW'
  | 'LISTEN_FAILED'
  | 'LISTENER_FAILED'
  | 'DUPLICATE_KEY'
  | 'INVALID_DOCUMENT'
  | 'PLUGIN_FAILED'
  | 'MIGRATION_FAILED'
  | 'SOURCE_FAILED'
  | 'ONLY_COPY'
  | 'PRUNED'
  | 'INCOMPLETE'

/** Every failure that PlaitDB reports. The `code` is stable; the message is for people. */
export class PlaitError extends Error {
  override readonly name = 'PlaitError'
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
  }
}

export function hasCode(error: unknown, code: ErrorCode): error is PlaitError {
  return error instanceof PlaitError && error.code === code
}

/** Whether the trouble lies in this device's storage, and not in what was asked of it. */
export function isStorageFault({ code }: PlaitError): boolean {
  return code === 'STORAGE_FAILED' || code === 'DAMAGED' || code === 'LOCKED'
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : describe(error)
}

/** Wraps a foreign error. One of our own passes through, since it already names its cause. */
export function toPlaitError(error: unknown, code: ErrorCode, context: string): PlaitError {
  return error instanceof PlaitError ? error : new PlaitError(code, `${context}: ${messageOf(error)}`, { cause: error })
}

export function tooNew(what: string): PlaitError {
  return new PlaitError('UNSUPPORTED', `${what} was written by a newer PlaitDB. Upgrade to open it`)
}

export function malformed(reason: string): PlaitError {
  return new PlaitError('MALFORMED', reason)
}

/** An error in how the library or the command was called. */
export function mistake(message: string): PlaitError {
  return new PlaitError('INVALID_ARGUMENT', message)
}

/** Escapes control and direction characters, so that other people's text stays text in a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  )
}

/** A short, printable account of any value, for a message. */
export function describe(value: unknown): string {
  if (typeof value === 'string')
    return printable(JSON.stringify(value.length > 160 ? `${value.slice(0, 160)}…` : value))
  if (typeof value === 'function') return 'a function'
  if (typeof value === 'symbol') return 'a symbol'
  if (typeof value === 'bigint') return 'a bigint'
  if (typeof value !== 'object' || value === null) return String(value)
  if (Array.isArray(value)) return value.length === 0 ? 'an empty array' : 'an array'
  const name: unknown = Object.getPrototypeOf(value)?.constructor?.name
  return typeof name === 'string' && name !== '' && name !== 'Object'
    ? `an instance of ${printable(name)}`
    : 'an object'
}
