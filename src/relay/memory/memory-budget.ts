// The problem: connections, buffers, loaded logs and rooms each have a limit, but together they can exhaust the
// process. Its resident size cannot decide what to refuse: it includes garbage, and whatever program the relay is part
// of. So each part keeps an estimate of what it holds in an `Account`, and their sum is compared with a capacity.
//
// Invariants, with the shares of `RELAY_MEMORY`:
// 1. What is idle is unloaded before anything is refused or evicted.
// 2. A large holder is refused at a lower share than that at which it is evicted, so what was let in can stay.
// 3. Large holders are evicted at a lower share than that at which small ones are refused, so they keep nobody out.
// 4. A small holder is evicted only if the whole capacity is exceeded without any large one.
import { getHeapStatistics } from 'node:v8'
import { RELAY_MEMORY } from '../../base/limits.js'
import { outOfMemory } from '../refusals.js'
import type { Refusal } from '../types.js'
import { GarbageCollector } from './garbage-collector.js'
import { type Cost, capacityOf, NO_COST, plus } from './sizing.js'

/** In the order of eviction: a transfer is cheaper to repeat than the load of a room. */
const KINDS = ['buffers', 'rooms', 'logs', 'connections'] as const

type Kind = (typeof KINDS)[number]

export type MemoryFigures = Record<Kind | 'capacity', number>

/** A client or a room, whose memory can be taken back. */
export interface Holder {
  readonly cost: Cost
  /** Sends it away, and lowers its accounts at once. */
  evict(refusal: Refusal): void
}

/** The part of the relay that holds one kind of memory. */
export interface MemoryUser {
  /** Brings up to date an account that is too costly to keep so. */
  measure?(): void
  /** Unloads what has been idle the longest. Gives false if nothing is idle. */
  unloadIdle?(): boolean
  holders?(): Holder[]
}

/** What one thing counts against the budget. */
export class Account {
  #cost = NO_COST
  #change: ((difference: Cost) => void) | undefined

  constructor(change: (difference: Cost) => void) {
    this.#change = change
  }

  get cost(): Cost {
    return this.#cost
  }

  set(cost: Cost): void {
    this.#change?.(plus(cost, this.#cost, -1))
    this.#cost = cost
  }

  /** From now on it counts nothing, whatever it is set to. */
  close(): void {
    this.set(NO_COST)
    this.#change = undefined
  }
}

/** Keeps a relay within `limits.memoryBytes`. */
export class MemoryBudget {
  readonly capacity: Cost
  readonly #collector: GarbageCollector
  readonly #users: Partial<Record<Kind, MemoryUser>> = {}
  readonly #bytes: Record<Kind, number> = { buffers: 0, rooms: 0, logs: 0, connections: 0 }
  #used = NO_COST
  #uncheckedBytes = 0
  #turnBytes = 0
  #uncheckedClaims = NO_COST
  #isCheckQueued = false

  constructor(memoryBytes: number) {
    this.capacity = capacityOf(memoryBytes, getHeapStatistics().heap_size_limit)
    this.#collector = new GarbageCollector(memoryBytes)
  }

  get figures(): MemoryFigures {
    this.#users.buffers?.measure?.()
    return { ...this.#bytes, capacity: this.capacity.bytes }
  }

  register(kind: Kind, user: MemoryUser): void {
    this.#users[kind] = user
  }

  open(kind: Kind, cost = NO_COST): Account {
    const account = new Account((difference) => {
      this.#bytes[kind] += difference.bytes
      this.#used = plus(this.#used, difference)
    })
    account.set(cost)
    return account
  }

  /** Tells why there is no room for `what`, if there is none. `heldBytes` is what the one who asks has already. */
  refusalOf(what: string, cost: Cost, heldBytes = 0): Refusal | undefined {
    const { smallBytes, evictionShare, newClaimShare, smallClaimShare, largeClaimShare } = RELAY_MEMORY
    const smallShare = heldBytes > 0 ? smallClaimShare : newClaimShare
    const share = heldBytes + cost.bytes > smallBytes ? largeClaimShare : smallShare
    // The message that asks for this much may still be counted as a buffer.
    if (cost.bytes > smallBytes) this.#users.buffers?.measure?.()
    // Small claims can fill the gap between two shares faster than the timer checks.
    if (share > evictionShare && this.#exceeded(evictionShare)) this.#checkAfterClaim(cost)
    return this.#makeRoom(share, cost) ? undefined : outOfMemory(`no memory is free for ${what}`)
  }

  /** Notes bytes that came or were queued. Far more can do so between two checks by a timer than the budget allows. */
  buffered(bytes: number): void {
    this.#uncheckedBytes += bytes
    if (this.#uncheckedBytes >= RELAY_MEMORY.checkBytes) this.#checkSoon()
  }

  /**
   * Notes bytes that were read, and gives whether to read no more in this turn of the event loop. Node reads up to
   * 2 MiB from each socket in a turn, and frees the buffers of an evicted one only at its end.
   */
  received(bytes: number): boolean {
    this.buffered(bytes)
    if (this.#turnBytes === 0) {
      setImmediate(() => {
        this.#turnBytes = 0
      })
    }
    this.#turnBytes += bytes
    return this.#turnBytes > RELAY_MEMORY.turnBytes
  }

  check(): void {
    this.#isCheckQueued = false
    this.#uncheckedBytes = 0
    this.#uncheckedClaims = NO_COST
    this.#users.buffers?.measure?.()
    this.#evictDownTo(RELAY_MEMORY.evictionShare, RELAY_MEMORY.smallBytes)
    this.#evictDownTo(1, 0)
    this.#collector.check()
  }

  /** A check visits every holder, so it waits until the claims add up to a hundredth of the capacity. */
  #checkAfterClaim(cost: Cost): void {
    this.#uncheckedClaims = plus(this.#uncheckedClaims, cost, 100)
    const { bytes, heap } = this.#uncheckedClaims
    if (bytes > this.capacity.bytes || heap > this.capacity.heap) this.#checkSoon()
  }

  /** Not at once, since the caller may be in the middle of serving what is evicted. */
  #checkSoon(): void {
    if (!this.#isCheckQueued) queueMicrotask(() => this.check())
    this.#isCheckQueued = true
  }

  /** Which measure would pass this share of the capacity, if any. */
  #exceeded(share: number, more = NO_COST): keyof Cost | undefined {
    if (this.#used.heap + more.heap > this.capacity.heap * share) return 'heap'
    return this.#used.bytes + more.bytes > this.capacity.bytes * share ? 'bytes' : undefined
  }

  #makeRoom(share: number, more?: Cost): boolean {
    while (this.#exceeded(share, more)) if (!KINDS.some((kind) => this.#users[kind]?.unloadIdle?.())) return false
    return true
  }

  #evictDownTo(share: number, sparedBytes: number): void {
    for (const kind of KINDS) {
      if (this.#makeRoom(share)) return
      const measure = this.#exceeded(share) as keyof Cost
      const holders = (this.#users[kind]?.holders?.() ?? [])
        .filter(({ cost }) => cost.bytes > sparedBytes && cost[measure] > 0)
        .sort((one, other) => other.cost[measure] - one.cost[measure])
      for (const holder of holders) {
        holder.evict(outOfMemory('memory is short, and this holds the most'))
        if (this.#makeRoom(share)) return
      }
    }
  }
}
