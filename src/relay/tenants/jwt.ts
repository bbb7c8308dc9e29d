import { createPublicKey, type KeyObject } from 'node:crypto'
import type { JWTPayload, JWTVerifyGetKey } from 'jose'
import { describe, messageOf, mistake, PlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { checkKnownOptions, checkText, checkTexts } from '../../base/options/arguments.js'
import type { Runtime } from '../../base/runtime.js'
import { isLoopbackUrl, wrongToken } from '../../transport/request-auth.js'
import { checkGrant, type Grant } from './grant.js'
import type { JwtOptions } from './types.js'

/** Gives what a token grants, or why it is refused. It rejects only if the issuer's keys cannot be had. */
export type JwtVerifier = (token: string) => Promise<Grant | PlaitError>

type Jose = typeof import('jose')

/** A token never chooses the kind of its key, or it could pass a public key off as a secret. */
interface Keys {
  algorithms: string[]
  source: Uint8Array | KeyObject | URL
}

const SOURCES = ['secret', 'publicKey', 'jwksUrl'] as const

/** By Node's name of the key's type or curve. */
const ALGORITHMS: Record<string, string[]> = {
  rsa: ['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'],
  prime256v1: ['ES256'],
  secp384r1: ['ES384'],
  secp521r1: ['ES512'],
  ed25519: ['EdDSA', 'Ed25519'],
}

/** The errors of a key set that the token is to blame for. */
const NO_KEY = ['ERR_JWKS_NO_MATCHING_KEY', 'ERR_JWKS_MULTIPLE_MATCHING_KEYS']

class KeysUnavailable extends Error {}

const codeOf = (error: unknown): string => String((error as { code?: unknown } | undefined)?.code)

function bytesOf(name: string, value: unknown): Buffer {
  if (typeof value === 'string' || value instanceof Uint8Array) return Buffer.from(value)
  throw mistake(`jwt.${name} must be a string or bytes`)
}

function secretKeys(secret: Buffer): Keys {
  if (secret.length < RELAY.jwtSecretBytes)
    throw mistake(`jwt.secret must have at least ${RELAY.jwtSecretBytes} bytes, or one token lets anyone guess it`)
  if (secret.includes('-----BEGIN')) throw mistake('jwt.secret is a key in PEM. Give a public key as jwt.publicKey')
  return { algorithms: ['HS256', 'HS384', 'HS512'], source: secret }
}

function publicKeys(pem: Buffer): Keys {
  if (pem.includes('PRIVATE KEY')) throw mistake('jwt.publicKey is a private key. The relay needs only its public half')
  let source: KeyObject
  try {
    source = createPublicKey(pem)
  } catch {
    throw mistake('jwt.publicKey must be a public key or a certificate, in PEM')
  }
  const { namedCurve, modulusLength = Infinity } = source.asymmetricKeyDetails ?? {}
  const algorithms = ALGORITHMS[namedCurve ?? source.asymmetricKeyType ?? '']
  if (algorithms && modulusLength >= 2048) return { algorithms, source }
  throw mistake('jwt.publicKey must be RSA of at least 2048 bits, P-256, P-384, P-521 or Ed25519')
}

function keysOf(options: JwtOptions): Keys {
  const { secret, publicKey, jwksUrl = '', issuer, audience } = options
  if (SOURCES.filter((name) => options[name] !== undefined).length !== 1)
    throw mistake(`jwt needs exactly one of ${SOURCES.join(', ')}. Is a variable unset?`)
  if (secret !== undefined) return secretKeys(bytesOf('secret', secret))
  if (publicKey !== undefined) return publicKeys(bytesOf('publicKey', publicKey))
  const url = URL.canParse(jwksUrl) ? new URL(jwksUrl) : undefined
  if (!url || url.username || url.password || url.protocol !== (isPlainLoopback(url) ? 'http:' : 'https:'))
    throw mistake('jwt.jwksUrl must be an https:// URL, or http:// on this machine, with no password')
  if (issuer === undefined && audience === undefined)
    throw mistake('jwt.jwksUrl needs an issuer or an audience, since its keys may sign tokens for others too')
  return { algorithms: Object.values(ALGORITHMS).flat(), source: url }
}

const isPlainLoopback = (url: URL): boolean => url.protocol === 'http:' && isLoopbackUrl(url.href)

function remoteKeys(jose: Jose, url: URL, runtime: Runtime): JWTVerifyGetKey {
  const keys = jose.createRemoteJWKSet(url, { timeoutDuration: RELAY.jwksMs, cooldownDuration: RELAY.jwksPauseMs })
  const find: JWTVerifyGetKey = async (header, token) => {
    const mayBeStale = keys.coolingDown
    try {
      return await keys(header, token)
    } catch (error) {
      if (!mayBeStale || codeOf(error) !== NO_KEY[0]) throw error
      // A refusal is final, so a key that may be brand new is looked for again once the set may be fetched.
      await new Promise<void>((resolve) => runtime.setTimer(RELAY.jwksPauseMs + RELAY.pauseMs, resolve))
      return keys(header, token)
    }
  }
  return async (header, token) => {
    try {
      return await find(header, token)
    } catch (error) {
      if (NO_KEY.includes(codeOf(error))) throw error
      const reason = messageOf((error as Error).cause ?? error) || messageOf(error)
      throw new KeysUnavailable(`cannot get the keys from ${url.origin}: ${reason}`)
    }
  }
}

const refused = (reason: string): PlaitError => new PlaitError('UNAUTHORIZED', reason)

/** The messages of `jose` may quote a token's header, so none is passed on. It checks claims after the signature. */
function refusalOf(error: unknown): PlaitError {
  if (codeOf(error) === 'ERR_JWT_EXPIRED') return refused('the token has expired')
  if (codeOf(error) !== 'ERR_JWT_CLAIM_VALIDATION_FAILED') return wrongToken()
  return refused(`the token's claim ${describe((error as { claim: string }).claim)} is missing or not accepted`)
}

function grantIn(claims: JWTPayload, tenantClaim: string): Grant | PlaitError {
  const { exp = Infinity, iat, limits, stores, rooms, [tenantClaim]: tenant } = claims
  try {
    return { ...checkGrant({ expires: exp * 1000, tenant, limits, stores, rooms }), issuedAt: iat && iat * 1000 }
  } catch (error) {
    return refused(`the token's claims are wrong: ${messageOf(error)}`)
  }
}

/** Checks the options at once. `jose` is loaded with the first token. */
export function jwtVerifier(given: JwtOptions, runtime: Runtime): JwtVerifier {
  const options = checkKnownOptions('jwt', given, [...SOURCES, 'issuer', 'audience', 'tenantClaim'])
  const { algorithms, source } = keysOf(options)
  const [issuer, audience] = (['issuer', 'audience'] as const).map((name) =>
    name in options ? checkTexts(`jwt.${name}`, options[name]) : undefined,
  )
  const requiredClaims = 'tenantClaim' in options ? [checkText('jwt.tenantClaim', options.tenantClaim)] : []
  const checks = { algorithms, issuer, audience, requiredClaims, clockTolerance: RELAY.jwtToleranceMs / 1000 }
  let getKey: JWTVerifyGetKey | undefined
  return async (token) => {
    const jose = await import('jose')
    getKey ??= source instanceof URL ? remoteKeys(jose, source, runtime) : () => source
    try {
      const { payload } = await jose.jwtVerify(token, getKey, { ...checks, currentDate: new Date(runtime.now()) })
      return grantIn(payload, requiredClaims[0] ?? 'tenant')
    } catch (error) {
      if (error instanceof KeysUnavailable) throw error
      return refusalOf(error)
    }
  }
}
