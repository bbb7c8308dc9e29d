// Tells that a run lacks a key without a read of its leaves, but for about one key in a hundred. All bits of a key lie in
// one block, so a test needs one page of the filter.
import type { Binary } from '../../codec/bytes.js'
import type { RowPlace } from './page.js'

const BITS_PER_KEY = 10
const PROBES = 6
const BLOCK_BYTES = 64
const FNV_PRIME = 0x01000193
const FNV_START = 0x811c9dc5

function mixed(hash: number): number {
  const once = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b)
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35)
  return (twice ^ (twice >>> 16)) >>> 2
}

export function hashOfKey(key: Binary): number {
  let hash = FNV_START
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), FNV_PRIME)
  return mixed(hash)
}

export function hashOfRow({ bytes, keyStart, keyEnd }: RowPlace): number {
  let hash = FNV_START
  for (let at = keyStart; at < keyEnd; at++) hash = Math.imul(hash ^ bytes[at], FNV_PRIME)
  return mixed(hash)
}

/** The empty pages of a filter for at most this many keys. A key belongs to the page `hash % pages`. */
export function newFilter(keys: number, pageBytes: number): Uint8Array[] {
  const blocks = Math.ceil((keys * BITS_PER_KEY) / 8 / BLOCK_BYTES)
  const length = Math.ceil((blocks * BLOCK_BYTES) / Math.max(pageBytes, BLOCK_BYTES))
  return Array.from({ length }, () => new Uint8Array(Math.ceil(blocks / length) * BLOCK_BYTES))
}

const blockOf = (hash: number, pages: number, length: number): number =>
  (Math.floor(hash / pages) % Math.floor(length / BLOCK_BYTES)) * BLOCK_BYTES

const nextProbe = (state: number): number => Math.imul(state ^ (state >>> 15), 0x9e3779b1)

export function addToFilter(filter: readonly Uint8Array[], hash: number): void {
  const bits = filter[hash % filter.length]
  const block = blockOf(hash, filter.length, bits.length)
  for (let left = PROBES, state = nextProbe(hash); left > 0; left--, state = nextProbe(state))
    bits[block + (state >>> 26)] |= 1 << ((state >>> 23) & 7)
}

/** The value of `row` is the key's page of a filter that has `pages`. */
export function filterMayHold({ bytes, keyEnd, valueEnd }: RowPlace, pages: number, hash: number): boolean {
  const block = keyEnd + blockOf(hash, pages, valueEnd - keyEnd)
  for (let left = PROBES, state = nextProbe(hash); left > 0; left--, state = nextProbe(state))
    if ((bytes[block + (state >>> 26)] & (1 << ((state >>> 23) & 7))) === 0) return false
  return true
}
