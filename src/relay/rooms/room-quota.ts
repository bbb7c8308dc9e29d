import * as Y from 'yjs'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { YjsStore } from '../../yjs/yjs-store.js'
import type { RelayContext } from '../context.js'
import type { Policy } from '../hosting/policy.js'
import { overLimit } from '../refusals.js'

export type RoomContext = RelayContext & { policy: Policy }

import { sizeOf } from '../hosting/usage.js'

/** How much the stock clients of a room may add: to its log, and to its document, which is in memory. */
export class RoomQuota {
  /** What was spent and is still to be stored. */
  unsavedBytes = 0
  readonly #store: YjsStore
  readonly #context: RoomContext
  /**
   * The sizes of the document and of the log when the document was last measured. Since then the document is taken to
   * have grown no more than the log.
   */
  #measured = { doc: 0, log: 0 }

  constructor(store: YjsStore, context: RoomContext) {
    this.#store = store
    this.#context = context
  }

  /** Throws instead of calling `save` if there is no room. An update that only deletes makes the document no larger. */
  spend(bytes: number, inserts: boolean, save: () => Promise<void>): Promise<void> {
    const { policy, limits, refused } = this.#context
    if (inserts && !this.#fits(bytes + this.unsavedBytes)) {
      const refusal = overLimit('roomBytes', `this document would be larger than ${sizeText(limits.roomBytes)}`)
      refused({ ...refusal, store: this.#store.id })
      throw refusal.error
    }
    const { log } = this.#store
    const release = policy.claim(log.manifest, sizeOf(log), bytes)
    this.unsavedBytes += bytes
    return (async () => save())().finally(() => {
      this.unsavedBytes -= bytes
      release()
    })
  }

  /**
   * Measuring the document means encoding all of it. So it is measured only if the estimate is over the limit, and the
   * last measurement leaves no room or the log has grown by over 1/64 of the limit.
   */
  #fits(bytes: number): boolean {
    const { roomBytes } = this.#context.limits
    const log = this.#store.log.state.bytes
    const grown = log - this.#measured.log
    const room = roomBytes - this.#measured.doc - bytes
    if (grown <= room || (room >= 0 && grown <= roomBytes / 64)) return true
    if (grown !== 0) this.#measured = { doc: Y.encodeStateAsUpdate(this.#store.doc).length, log }
    return this.#measured.doc + bytes <= roomBytes
  }
}
