import type { IncomingMessage } from 'node:http'
import { within } from '../../base/async/waiting.js'
import { messageOf, PlaitError, printable } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { isLoopback, matchesAny, refusalOfOrigin, tokensIn, wrongToken } from '../../transport/request-auth.js'
import type { Settings } from '../settings.js'
import { checkGrant, type Grant } from '../tenants/grant.js'
import type { SharedRate } from '../tenants/shared-rate.js'
import type { Refusal } from '../types.js'

/** What a client is let in with. */
export interface AuthResult extends Grant {
  /** Its tenant's. */
  rate?: SharedRate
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

async function inTime<T>(runtime: Runtime, asking: Promise<T>): Promise<T> {
  if (!(await within(runtime, RELAY.hookMs, asking))) throw new Error(`it gave no answer in ${RELAY.hookMs} ms`)
  return asking
}

async function grantOf(request: IncomingMessage, { token, jwt, runtime }: Settings): Promise<Grant | PlaitError> {
  const [given] = tokensIn(request)
  if (jwt) return inTime(runtime, jwt(given))
  if (typeof token !== 'function') return wrongToken()
  const answer: unknown = await inTime(
    runtime,
    Promise.resolve().then(() => token(given, request)),
  )
  return answer ? checkGrant(answer === true ? {} : answer) : wrongToken()
}

/** Checks the origin and the token of an upgrade. It rejects only if the operator's hook does, or a JWKS is away. */
export async function authorize(request: IncomingMessage, settings: Settings): Promise<AuthResult | Refusal> {
  const { token, jwt, adminToken, origins, trust, runtime } = settings
  const isOpen = !token && !jwt
  const { localAddress, remoteAddress = '' } = request.socket
  const isForwarded = request.headers['x-forwarded-for'] !== undefined && trust?.(remoteAddress, 0)
  const foreign = refusalOfOrigin(request, origins, isOpen && isLoopback(localAddress) && !isForwarded)
  if (foreign) return { reason: 'origins', error: foreign }
  const given = tokensIn(request)
  const isOperator = adminToken !== undefined && matchesAny(given, [adminToken])
  if (isOperator || isOpen || (Array.isArray(token) && matchesAny(given, token)))
    return { expires: Infinity, isOperator }
  const grant = await grantOf(request, settings)
  if (grant instanceof PlaitError) return { reason: 'token', error: grant }
  return grant.expires > runtime.now() ? { ...grant, isOperator } : { reason: 'token', error: expiredToken() }
}
