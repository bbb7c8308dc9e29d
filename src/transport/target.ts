import { describe, PlaitError } from '../base/errors.js'
import { invalidArgument } from '../base/options/arguments.js'
import { warnUnknown } from '../base/options/warnings.js'
import type { Scope } from '../sync/sync-manager.js'

/** A relay's token, or a function that is asked for it on each connect. */
export type Token = string | (() => string | Promise<string>)

/** A peer or relay to connect to: its `ws://` or `wss://` URL, alone or with a token. */
export type PeerTarget = string | URL | { url: string | URL; token?: Token }

/** A checked target. Only `label` may be shown, since the rest can hold secrets. */
export interface Target {
  readonly label: string
  readonly url: string
  readonly token: Token | undefined
  /** Set for a connection that an invite asked for, which must not carry this device's other stores. */
  readonly scope?: Scope
}

function parseUrl(text: string): URL | undefined {
  try {
    return new URL(text)
  } catch {
    return undefined
  }
}

export function parseTarget(target: PeerTarget, fallbackToken?: Token): Target {
  const { url: given, token = fallbackToken } =
    typeof target === 'string' || target instanceof URL ? { url: target, token: undefined } : { ...target }
  if (typeof given !== 'string' && !(given instanceof URL))
    throw invalidArgument('A peer', 'a ws:// or wss:// URL', given ?? target)
  const url = parseUrl(String(given).replace(/^http/i, 'ws'))
  if (url?.protocol !== 'ws:' && url?.protocol !== 'wss:') {
    const shown = describe(
      String(given)
        .replace(/\?.*/s, '')
        .replace(/[^/]*@/, ''),
    )
    throw new PlaitError('INVALID_ARGUMENT', `A peer must be a URL such as ws://127.0.0.1:7420, but it is ${shown}`)
  }
  if (given !== target) warnUnknown('A peer', target, ['url', 'token'])
  if (token !== undefined && typeof token !== 'string' && typeof token !== 'function') {
    throw invalidArgument('token', 'a string or a function', token)
  }
  url.hash = ''
  return { label: `${url.protocol}//${url.host}${url.pathname === '/' ? '' : url.pathname}`, url: url.href, token }
}

export function parseTargets(targets: readonly PeerTarget[] | undefined): Target[] {
  if (targets !== undefined && !Array.isArray(targets)) throw invalidArgument('peers', 'an array of URLs', targets)
  return Array.from(targets ?? [], (target) => parseTarget(target))
}

/** The URL to dial now. */
export async function urlWithToken({ url, token }: Target): Promise<string> {
  if (token === undefined) return url
  const value: unknown = typeof token === 'function' ? await token() : token
  if (typeof value !== 'string') throw invalidArgument('What the token function gives', 'a string', value)
  const withToken = new URL(url)
  withToken.searchParams.set('token', value)
  return withToken.href
}
