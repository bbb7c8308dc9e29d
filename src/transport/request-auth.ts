// The checks of token and origin that a listening peer and a relay both apply to an incoming request.
import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { BlockList, isIP } from 'node:net'
import { describe, PlaitError } from '../base/errors.js'
import { checkTexts, invalidArgument } from '../base/options/arguments.js'

const LOOPBACK = new BlockList()
LOOPBACK.addSubnet('127.0.0.0', 8)
LOOPBACK.addAddress('::1', 'ipv6')

/** For an address or a host name. */
export function isLoopback(host: string | undefined = ''): boolean {
  const bare = host.replace(/^\[(.*)\]$/, '$1')
  if (!isIP(bare)) return /(^|\.)localhost$/i.test(bare)
  return LOOPBACK.check(bare, isIP(bare) === 6 ? 'ipv6' : 'ipv4')
}

export function isLoopbackUrl(url: string): boolean {
  return URL.canParse(url) && isLoopback(new URL(url).hostname)
}

/**
 * The token in a request's URL, read in two ways: as form-encoded, where `+` is a space, and as pasted without
 * encoding, where `+` is itself.
 */
export function tokensIn({ url = '' }: IncomingMessage): [encoded: string, pasted: string] {
  const query = url.split('?').slice(1).join('?')
  const read = (text: string): string => new URLSearchParams(text).get('token') ?? ''
  return [read(query), read(query.replaceAll('+', '%2B'))]
}

/** Hashing gives both sides one length and every pair is compared, so the time taken tells nothing of a secret. */
export function matchesAny(given: readonly string[], secrets: readonly string[]): boolean {
  const digest = (text: string): Buffer => createHash('sha256').update(text).digest()
  const digests = secrets.map(digest)
  return given
    .map(digest)
    .flatMap((one) => digests.map((other) => timingSafeEqual(one, other)))
    .includes(true)
}

export const wrongToken = (): PlaitError => new PlaitError('UNAUTHORIZED', 'the token is missing or wrong')

/** Checks the `origins` option, and gives each origin in the form that browsers send in the `Origin` header. */
export function checkOrigins(origins: unknown): string[] | undefined {
  if (origins === undefined) return undefined
  return checkTexts('origins', origins).map((origin) => {
    if (origin === '*' || origin === 'null') return origin
    const url = URL.canParse(origin) ? new URL(origin) : undefined
    if (url?.host && !url.host.includes('*') && url.pathname.length <= 1) return `${url.protocol}//${url.host}`
    throw invalidArgument('An origin', "a scheme and a host, such as https://example.com, or '*'", origin)
  })
}

/**
 * Gives an error if the request comes from a web page that may not connect. Any page can open a WebSocket to localhost.
 * So if no `origins` are listed and the request `isUnguarded` (it came to a loopback address that asks for no token),
 * the page must be local too. A program other than a browser sends no origin, and passes.
 */
export function refusalOfOrigin(
  { headers: { origin } }: IncomingMessage,
  origins: readonly string[] | undefined,
  isUnguarded: boolean,
): PlaitError | undefined {
  if (origin === undefined) return undefined
  if (origins ? origins.includes('*') || origins.includes(origin) : !isUnguarded || isLoopbackUrl(origin))
    return undefined
  return new PlaitError('UNAUTHORIZED', `the origin ${describe(origin)} is not among the allowed \`origins\``)
}
