import { ignore } from '../../base/async/waiting.js'
import { describe, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'

/** A write's place in the line of writes whose hooks are still running. */
export interface PlaceInLine {
  /** Resolves when every earlier write has left the line. Returns `undefined` if all have already. */
  ready(): Promise<void> | undefined
  /** The write is queued, or has failed. */
  leave(): void
}

interface Waiter {
  hasLeft: boolean
  wake(): void
  next?: Waiter
}

/** Keeps the writes to each collection in call order while hooks wait. A hook can still write to other collections. */
export class CallOrder {
  readonly #runtime: Runtime
  readonly #lines = new Map<string, { first: Waiter | undefined; last: Waiter }>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  join(collection: string): PlaceInLine {
    const waiter: Waiter = { hasLeft: false, wake: ignore }
    const known = this.#lines.get(collection)
    const line = known ?? { first: waiter, last: waiter }
    if (known) known.last.next = waiter
    line.last = waiter
    this.#lines.set(collection, line)
    return {
      ready: () => (waiter.hasLeft || line.first === waiter ? undefined : this.#wait(collection, waiter)),
      leave: () => {
        if (waiter.hasLeft) return
        waiter.hasLeft = true
        while (line.first?.hasLeft) line.first = line.first.next
        if (line.first) line.first.wake()
        else this.#lines.delete(collection)
      },
    }
  }

  #wait(collection: string, waiter: Waiter): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = this.#runtime.setTimer(DATABASE.hookWaitMs, () => {
        const message = `A write to ${describe(collection)} waited ${DATABASE.hookWaitMs} ms for the hook of an earlier one`
        reject(new PlaitError('TIMEOUT', `${message}. A hook must not wait for a write to its own collection`))
      })
      waiter.wake = () => {
        cancel()
        resolve()
      }
    })
  }
}
