// The parts of Node's HTTP types that the API names, so that its declarations need none of Node's.
import type { Placement } from '../../base/containers/topological-sort.js'

/** Node's `IncomingMessage`. */
export interface HttpRequest {
  method?: string
  url?: string
  headers: Record<string, string | string[] | undefined>
  socket: { remoteAddress?: string }
  /** The client's IP address, also behind a trusted proxy. The relay sets it. */
  clientAddress?: string
}

/** Node's `ServerResponse`. */
export interface HttpResponse {
  statusCode: number
  setHeader(name: string, value: string | number | readonly string[]): unknown
  writeHead(status: number, headers?: Record<string, string | number>): this
  end(body?: string | Uint8Array): unknown
}

/** A server of `node:http` or `node:https`. */
export interface HttpServer {
  address(): { address: string; port: number } | string | null
  on(event: 'upgrade', listener: () => void): unknown
  off(event: 'upgrade', listener: () => void): unknown
}

/** A step that each request and each upgrade passes. */
export interface Middleware extends Placement {
  id: string
  /** Either ends the response or calls `next`. A throw, a rejection or `next(error)` gives a 500. */
  process(request: HttpRequest, response: HttpResponse, next: (error?: unknown) => void): unknown
}

/** One client's requests in its current window. */
export interface RateLimitRecord {
  count: number
  windowStart: number
}

/** What `onLimitReached` is told. */
export interface RateLimiterContext {
  id: string
  /** Seconds until the window ends. */
  retryAfter: number
  remainingRequests: number
  record: RateLimitRecord
}

/** The options of a rate limiter, which counts requests in fixed windows. */
export interface RateLimiterOptions {
  /** The default is 30,000. */
  maxRequests?: number
  /** The default is 60,000. */
  windowMs?: number
  /** Ends the response, whose status 429 and `Retry-After` are set already. */
  onLimitReached?(request: HttpRequest, response: HttpResponse, context: RateLimiterContext): unknown
  /** Keeps records whose window has ended. */
  disableCleanup?: boolean
  /** Lets several limiters count together. */
  sharedMap?: Map<string, RateLimitRecord>
  /** Who a request counts for. The default is the client's IPv4 address, or its IPv6 /64. */
  id?(request: HttpRequest): string | Promise<string>
}
