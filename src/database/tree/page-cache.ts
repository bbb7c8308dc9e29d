import type { Page } from './page.js'
import type { Run } from './run.js'

/** About what a cached page takes besides its bytes. */
const OVERHEAD_BYTES = 400

/** The next of a fixed series of 32-bit numbers that look random: Marsaglia's xorshift. */
function scrambled(last: number): number {
  const once = last ^ (last << 13)
  const twice = once ^ (once >>> 17)
  return (twice ^ (twice << 5)) >>> 0
}

type Slot = readonly [run: Run, number: number, page: Page]

const sizeOf = ({ bytes }: Page): number => bytes.length + OVERHEAD_BYTES

/**
 * Decides which pages stay in their runs' `cached`. To make room it visits pages at random, and evicts those that were
 * not used since its last visit. Evicting the oldest would miss every time for an app that goes round a few more pages than fit.
 */
export class PageCache {
  readonly #mostBytes: number
  #slots: Slot[] = []
  #bytes = 0
  #hand = 1

  constructor(mostBytes: number) {
    this.#mostBytes = mostBytes
  }

  add(run: Run, number: number, page: Page): void {
    if (run.cached.has(number)) return
    const slots = this.#slots
    run.cached.set(number, page)
    slots.push([run, number, page])
    this.#bytes += sizeOf(page)
    while (this.#bytes > this.#mostBytes) {
      this.#hand = scrambled(this.#hand)
      const at = this.#hand % slots.length
      const visited = slots[at][2]
      if (!visited.wasUsed) {
        this.#evict(slots[at])
        slots[at] = slots[slots.length - 1]
        slots.pop()
      }
      visited.wasUsed = false
    }
  }

  /** Evicts the pages of all runs but these. */
  keepOnly(ids: ReadonlySet<string>): void {
    const kept: Slot[] = []
    for (const slot of this.#slots) {
      if (ids.has(slot[0].info.id)) kept.push(slot)
      else this.#evict(slot)
    }
    this.#slots = kept
  }

  #evict([run, number, page]: Slot): void {
    run.cached.delete(number)
    this.#bytes -= sizeOf(page)
  }
}
