import { messageOf, PlaitError, printable } from '../../base/errors.js'

export const NEEDS_SESSIONS = 'A relay needs sessions of its own: set pool_mode = session, or connect directly'

const HINTS: [RegExp, string][] = [
  [/password must be a string/, 'It asks for a password: give that in the URL, or in PGPASSWORD'],
  [/^Invalid URL/, 'Percent-encode any of / ? # in the password'],
  [/no schema has been selected|permission denied for schema/, 'The role needs a schema in which it may create tables'],
  [
    /self.signed certificate|unable to (verify the first|get local issuer) certificate|certificate signature failure/,
    "The server's certificate is not from a trusted authority: give the right one's file as sslrootcert in the URL",
  ],
  [/unsupported startup parameter/i, 'Through a pooler, options may only set search_path. Use ALTER ROLE for the rest'],
  [/prepared statement .* (already exists|does not exist)/, NEEDS_SESSIONS],
]

export function reasonOf(cause: unknown): string {
  // A host with several addresses fails with an AggregateError that has no message of its own.
  const reason = messageOf(cause) || messageOf((cause as AggregateError).errors?.[0])
  const hint = HINTS.find(([pattern]) => pattern.test(reason))?.[1]
  return hint ? `${printable(reason)}. ${hint}` : printable(reason)
}

export const failed = (reason: string, cause?: unknown): PlaitError =>
  new PlaitError('STORAGE_FAILED', `PostgreSQL failed: ${reason}`, { cause })

export const postgresError = (cause: unknown): PlaitError =>
  cause instanceof PlaitError ? cause : failed(reasonOf(cause), cause)

/** The SQLSTATE is `read_only_sql_transaction`. */
export const isReadOnlyError = (error: unknown): boolean => (error as { code?: string })?.code === '25006'

/** The driver has stopped waiting, and the server may still be at work. */
export const isUnanswered = (error: unknown): boolean => messageOf(error) === 'Query read timeout'
