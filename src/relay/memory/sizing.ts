// How `memoryBytes` and V8's heap limit translate into what a relay may hold.
import { PlaitError } from '../../base/errors.js'
import { RELAY_LIMITS, RELAY_MEMORY } from '../../base/limits.js'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { RelayLimits } from '../options.js'

/** An estimate of memory. `heap` is the part of `bytes` that is on V8's heap, which has a limit of its own. */
export interface Cost {
  readonly bytes: number
  readonly heap: number
}

export const NO_COST: Cost = { bytes: 0, heap: 0 }

export const onHeap = (bytes: number): Cost => ({ bytes, heap: bytes })

export const offHeap = (bytes: number): Cost => ({ bytes, heap: 0 })

export const plus = (one: Cost, other: Cost, times = 1): Cost => ({
  bytes: one.bytes + times * other.bytes,
  heap: one.heap + times * other.heap,
})

export const CONNECTION: Cost = { bytes: RELAY_MEMORY.connectionBytes, heap: RELAY_MEMORY.connectionHeapBytes }

/** A store that one connection has open, and whose log is loaded for it. */
export const OPEN_STORE: Cost = onHeap(RELAY_MEMORY.logBytes + RELAY_MEMORY.channelBytes)

export function capacityOf(memoryBytes: number, heapLimit: number): Cost {
  const { baseBytes, liveShare, baseHeapBytes, leastHeapBytes } = RELAY_MEMORY
  return {
    bytes: Math.floor((memoryBytes - baseBytes) * liveShare),
    heap: memoryBytes === Infinity ? Infinity : Math.max(leastHeapBytes, heapLimit - baseHeapBytes),
  }
}

/** `given` are the limits that the operator has set, already checked. The default is large enough to reach them all. */
export function memoryBytesOf(given: Partial<RelayLimits>): number {
  const { baseBytes, liveShare, largeClaimShare, leastBytes, roomFactor } = RELAY_MEMORY
  const { memoryBytes } = given
  if (memoryBytes && memoryBytes < leastBytes) {
    const message = `limits.memoryBytes must be at least ${sizeText(leastBytes)}, but it is ${sizeText(memoryBytes)}`
    throw new PlaitError('INVALID_ARGUMENT', `${message}. A relay needs ${sizeText(baseBytes)} before any client`)
  }
  const needed =
    (given.bufferedBytes ?? 0) * RELAY_MEMORY.incomingFactor +
    (given.roomBytes ?? 0) * roomFactor +
    (given.connections ?? 0) * plus(CONNECTION, OPEN_STORE).bytes +
    (given.openStores ?? 0) * OPEN_STORE.bytes
  return memoryBytes ?? Math.max(RELAY_LIMITS.memoryBytes, Math.ceil(baseBytes + needed / liveShare / largeClaimShare))
}
