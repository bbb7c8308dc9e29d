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

interface LineNode {
  hasLeft: boolean
  wake(): void
  next?: LineNode
}

/**
 * Keeps the writes to each collection in call order while hooks wait. A hook can still write to other collections.
 *
 * It is no `KeyedMutex`, for three reasons. The hooks of all writes in a line run at once, and only the step that
 * queues a write waits for its turn. A write that is first in line goes on synchronously. And a wait has a deadline,
 * since a hook that awaits a write to its own collection would otherwise hang. A `Condition` would test every waiting
 * write each time that one leaves, which takes quadratic time; the linked list wakes only the next.
 */
export class CallOrder {
  readonly #runtime: Runtime
  readonly #lines = new Map<string, { first: LineNode | undefined; last: LineNode }>()

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  join(collection: string): PlaceInLine {
    const node: LineNode = { hasLeft: false, wake: ignore }
    const known = this.#lines.get(collection)
    const line = known ?? { first: node, last: node }
    if (known) known.last.next = node
    line.last = node
    this.#lines.set(collection, line)
    return {
      ready: () => (node.hasLeft || line.first === node ? undefined : this.#wait(collection, node)),
      leave: () => {
        if (node.hasLeft) return
        node.hasLeft = true
        while (line.first?.hasLeft) line.first = line.first.next
        if (line.first) line.first.wake()
        else this.#lines.delete(collection)
      },
    }
  }

  #wait(collection: string, node: LineNode): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = this.#runtime.setTimer(DATABASE.hookWaitMs, () => {
        const message = `A write to ${describe(collection)} waited ${DATABASE.hookWaitMs} ms for the hook of an earlier one`
        reject(new PlaitError('TIMEOUT', `${message}. A hook must not wait for a write to its own collection`))
      })
      node.wake = () => {
        cancel()
        resolve()
      }
    })
  }
}
