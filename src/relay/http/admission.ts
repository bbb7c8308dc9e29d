import type { IncomingMessage } from 'node:http'
import { within } from '../../base/async/waiting.js'
import { describe, messageOf, PlaitError, printable } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { isLoopback, matchesAny, refusalOfOrigin, tokensIn, wrongToken } from '../../transport/request-auth.js'
import type { TokenHook } from '../options.js'
import type { Settings } from '../settings.js'
import type { Refusal } from '../types.js'

/** What a client is let in with. */
export interface AuthResult {
  expires: number
  /** It has presented the operator's token. */
  isOperator: boolean
}

export const expiredToken = (): PlaitError => new PlaitError('UNAUTHORIZED', 'the token has expired')

/** An error of the operator's own code, which may quote the request's URL or token. */
export function redacted(cause: unknown, what: string, request: IncomingMessage): PlaitError {
  const secrets = tokensIn(request).flatMap((token) => (token ? [token, encodeURIComponent(token)] : []))
  const message = secrets.reduce((text, secret) => text.replaceAll(secret, '[token]'), messageOf(cause))
  return new PlaitError(
    'PLUGIN_FAILED',
    `${what} failed: ${printable(message.replace(/(token=|ticket=)\S+/g, '$1[token]'))}`,
  )
}

async function expiryBy(hook: TokenHook, request: IncomingMessage, { runtime }: Settings): Promise<number | undefined> {
  const asking = Promise.resolve().then(() => hook(tokensIn(request)[0], request))
  if (!(await within(runtime, RELAY.hookMs, asking))) throw new Error(`it gave no answer in ${RELAY.hookMs} ms`)
  const answer: unknown = await asking
  if (answer === true) return Infinity
  if (!answer) return undefined
  // A row or an error that was returned by mistake must not let anyone in.
  const { expires = Infinity, ...rest } = answer as { expires?: unknown }
  const isPlain = Object.getPrototypeOf(answer) === Object.prototype && Object.keys(rest).length === 0
  const time = expires instanceof Date ? expires.getTime() : expires
  if (isPlain && typeof time === 'number' && !Number.isNaN(time)) return time
  throw new Error(`it must give true, false or { expires }, with a Date or milliseconds, but gave ${describe(answer)}`)
}

/** Checks the origin and the token of an upgrade. It rejects only if the operator's hook does. */
export async function authorize(request: IncomingMessage, settings: Settings): Promise<AuthResult | Refusal> {
  const { token, adminToken, origins, trust, runtime } = settings
  const { localAddress, remoteAddress = '' } = request.socket
  const isForwarded = request.headers['x-forwarded-for'] !== undefined && trust?.(remoteAddress, 0)
  const foreign = refusalOfOrigin(request, origins, !token && isLoopback(localAddress) && !isForwarded)
  if (foreign) return { reason: 'origins', error: foreign }
  const given = tokensIn(request)
  const isOperator = adminToken !== undefined && matchesAny(given, [adminToken])
  if (isOperator || !token || (Array.isArray(token) && matchesAny(given, token)))
    return { expires: Infinity, isOperator }
  const expires = Array.isArray(token) ? undefined : await expiryBy(token, request, settings)
  if (expires === undefined) return { reason: 'token', error: wrongToken() }
  return expires > runtime.now() ? { expires, isOperator } : { reason: 'token', error: expiredToken() }
}
