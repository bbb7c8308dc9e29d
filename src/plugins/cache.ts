import { setBounded } from '../base/containers/maps-and-lists.js'
import { checkDuration, checkFlag, checkKnownOptions, checkLimit } from '../base/options/arguments.js'
import { isPlainObject } from '../codec/value-encoder.js'
import type { Plugin } from '../database/database.js'
import type { Call } from '../database/engine/hooks.js'
import { checkList, isObjectId } from '../database/engine/input.js'
import { copy, keyOf } from '../database/merge/compare.js'

/** The options of `createCachePlugin`. */
export interface CacheOptions {
  /** The most queries to keep for each collection. The default is 100. */
  maxCacheSize?: number
  /** How long a result is kept. The default is 60,000 ms. */
  ttl?: number
  excludeCollections?: readonly string[]
  /** The default is true. */
  cacheEmptyResults?: boolean
}

/** The cache, and how well it has done. */
export interface CachePlugin extends Plugin {
  readonly stats: { hits: number; misses: number }
}

const CACHED = ['find', 'findOne', 'findById', 'findByIds', 'count', 'distinct']

/** Nothing for a query whose result may depend on more than the documents, as that of a function or `$expr` can. */
function nameOf(value: unknown): string | undefined {
  if (typeof value === 'function') return undefined
  if (value instanceof RegExp) return `/${keyOf(String(value))}`
  if (isObjectId(value)) return keyOf(value.toHexString())
  if (!Array.isArray(value) && !isPlainObject(value)) return keyOf(value)
  const parts = Object.entries(value).map(([key, member]) => [keyOf(key), key === '$expr' ? undefined : nameOf(member)])
  return parts.some(([, part]) => part === undefined) ? undefined : `${Array.isArray(value) ? '[' : '{'}${parts})`
}

/** Keeps the results of queries until their collection changes, on this device or another. */
export function createCachePlugin(options?: CacheOptions): CachePlugin {
  const given = checkKnownOptions('options', options, [
    'maxCacheSize',
    'ttl',
    'excludeCollections',
    'cacheEmptyResults',
  ])
  const capacity = checkLimit('maxCacheSize', given.maxCacheSize, 100)
  const ttl = checkDuration('ttl', given.ttl, 60_000)
  const excluded = new Set(checkList('excludeCollections', given.excludeCollections ?? []))
  const keepsEmpty = checkFlag('cacheEmptyResults', given.cacheEmptyResults, true)
  const stats = { hits: 0, misses: 0 }
  const isCached = ({ scope, method, collection }: Call): boolean =>
    scope === 'present' && CACHED.includes(method) && !excluded.has(collection)
  return {
    id: 'cache',
    stats,
    setup() {
      const caches = new Map<string, Map<string, { result: unknown; until: number }>>()
      return {
        onChange: (collection) => caches.delete(collection),
        async around(call, proceed) {
          const name = isCached(call) ? nameOf([call.method, call.filter, call.options]) : undefined
          if (name === undefined) return proceed()
          // If the collection changes meanwhile, the result goes into a map that is no longer in use.
          const cache = caches.get(call.collection) ?? new Map()
          caches.set(call.collection, cache)
          const kept = cache.get(name)
          if (kept && Date.now() < kept.until) {
            stats.hits++
            setBounded(cache, name, kept, capacity)
            return copy(kept.result)
          }
          stats.misses++
          const result = await proceed()
          const isEmpty = result === 0 || (Array.isArray(result) && result.length === 0)
          if (keepsEmpty || !isEmpty)
            setBounded(cache, name, { result: copy(result), until: Date.now() + ttl }, capacity)
          return result
        },
      }
    },
  }
}
