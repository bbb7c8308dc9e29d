import { setBounded } from '../../base/containers/maps-and-lists.js'
import { LOCAL, RELAY } from '../../base/limits.js'
import {
  checkCount,
  checkFlag,
  checkFunction,
  checkKnownOptions,
  invalidArgument,
} from '../../base/options/arguments.js'
import { networkOf } from './client-addresses.js'
import type { HttpRequest, HttpResponse, Middleware, RateLimiterOptions, RateLimitRecord } from './types.js'

const OPTIONS = ['maxRequests', 'windowMs', 'onLimitReached', 'disableCleanup', 'sharedMap', 'id']

/** @internal */
export function sayTooMany(_: HttpRequest, response: HttpResponse): void {
  response.setHeader('content-type', 'text/plain; charset=utf-8')
  response.end('Too Many Requests')
}

/** Middleware with the id `'rateLimiter'`, which answers 429 to a client that has used up its window. */
export function createRateLimiterPlugin(given?: RateLimiterOptions): Middleware {
  const options = checkKnownOptions('A rate limit', given, OPTIONS)
  const { id: idOf = networkOf, onLimitReached = sayTooMany, sharedMap = new Map<string, RateLimitRecord>() } = options
  const maxRequests = checkCount('maxRequests', options.maxRequests, RELAY.requestsPerWindow)
  const windowMs = checkCount('windowMs', options.windowMs, RELAY.windowMs)
  const keepsAll = checkFlag('disableCleanup', options.disableCleanup, false)
  checkFunction('id', idOf)
  checkFunction('onLimitReached', onLimitReached)
  if (windowMs === Infinity) throw invalidArgument('windowMs', 'a number of milliseconds', windowMs)
  if (!(sharedMap instanceof Map)) throw invalidArgument('sharedMap', 'a Map', sharedMap)

  // A clock that was set back ends a window too.
  const isOver = ({ windowStart }: RateLimitRecord): boolean => Math.abs(Date.now() - windowStart) >= windowMs
  let isSweepDue = false
  const sweepLater = (): void => {
    if (keepsAll || isSweepDue || sharedMap.size === 0) return
    isSweepDue = true
    const sweep = (): void => {
      for (const [id, record] of sharedMap) if (isOver(record)) sharedMap.delete(id)
      isSweepDue = false
      sweepLater()
    }
    setTimeout(sweep, Math.min(windowMs, LOCAL.timerMs)).unref()
  }

  return {
    id: 'rateLimiter',
    async process(request, response, next) {
      const id = await idOf(request)
      const record = sharedMap.get(id)
      if (!record || isOver(record)) {
        setBounded(sharedMap, id, { count: 1, windowStart: Date.now() }, RELAY.limitedClients)
        sweepLater()
      } else if (record.count < maxRequests) record.count++
      else {
        const retryAfter = Math.max(1, Math.ceil((record.windowStart + windowMs - Date.now()) / 1000))
        response.statusCode = 429
        response.setHeader('retry-after', retryAfter)
        return onLimitReached(request, response, { id, retryAfter, remainingRequests: 0, record })
      }
      return next()
    },
  }
}
