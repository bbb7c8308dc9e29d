// A browser sends the operator's password by itself, also with a request that another site has caused. So an action
// needs a token that only the relay's own page holds, and the browser must not say that it comes from elsewhere.
import { createHmac } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { matchesAny } from '../../transport/request-auth.js'

const TOKEN_LIFE_MS = 15 * 60_000
export const FORM_BYTES = 1024

export type Action = 'remove' | 'readmit'

/** What a form's token is good for. Every relay with the same admin token accepts it. */
export interface FormSubject {
  adminToken: string
  action: Action
  root: string
}

function signed({ adminToken, action, root }: FormSubject, expires: number): string {
  const mac = createHmac('sha256', adminToken).update(`plaitdb status form\n${action}\n${root}\n${expires}`)
  return `${expires}.${mac.digest('base64url')}`
}

export const formToken = (subject: FormSubject, now: number): string => signed(subject, Math.floor(now + TOKEN_LIFE_MS))

export function isFormToken(token: string, subject: FormSubject, now: number): boolean {
  const expires = Number(token.split('.')[0])
  return expires > now && matchesAny([token], [signed(subject, expires)])
}

/** Browsers send `Sec-Fetch-Site` only over HTTPS and on loopback. A request with neither header is a program's. */
export function isFromAnotherSite({ method, headers }: IncomingMessage): boolean {
  const { 'sec-fetch-site': site, origin } = headers
  if (site !== undefined) return site !== 'same-origin' && site !== 'none'
  if (origin === undefined) return false
  // A script that CORS lets through could set this header, so it counts only where a token is needed too.
  const forwarded = method === 'POST' ? headers['x-forwarded-host']?.toString().split(',')[0].trim() : undefined
  return ![headers.host, forwarded].some((host) => host && origin.replace(/^https?:\/\//, '') === host.toLowerCase())
}

const tokenIn = (body: string): string => new URLSearchParams(body).get('token') ?? ''

/** The form's `token`, or `''`. Gives nothing if the body is too large. */
export async function readFormToken(request: IncomingMessage & { body?: unknown }): Promise<string | undefined> {
  if (Number(request.headers['content-length']) > FORM_BYTES) return undefined
  if (request.readableEnded || request.destroyed) {
    // A body parser, such as Express's, has read it.
    const { body } = request
    if (typeof body === 'string' || Buffer.isBuffer(body)) return tokenIn(body.toString())
    const token = (body as { token?: unknown } | undefined)?.token
    return typeof token === 'string' ? token : ''
  }
  return new Promise((resolve) => {
    let body = ''
    const take = (chunk: Buffer): void => {
      body += chunk.toString('latin1')
      if (body.length <= FORM_BYTES) return
      request.off('data', take).pause()
      resolve(undefined)
    }
    request.on('data', take).once('end', () => resolve(tokenIn(body)))
    request.once('close', () => resolve('')).resume()
  })
}
