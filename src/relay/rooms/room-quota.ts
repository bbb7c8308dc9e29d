import * as Y from 'yjs'
import { sizeText } from '../../base/options/byte-sizes.js'
import type { YjsStore } from '../../yjs/document.js'
import type { Policy } from '../hosting/policy.js'
import type { RelayLimits } from '../options.js'
import { overLimit } from '../refusals.js'
import type { Refusal } from '../types.js'

export interface RoomQuotaContext {
  policy: Policy
  limits: RelayLimits
  refused(refusal: Refusal): void
}

/** How much the stock clients of a room may add: to its log, and to its document, which is in memory. */
export class RoomQuota {
  readonly #store: YjsStore
  readonly #context: RoomQuotaContext
  /** The sizes of the document and of the log when the first was last measured. It has grown no more than the log. */
  #measured = { doc: 0, log: 0 }
  #unsavedBytes = 0

  constructor(store: YjsStore, context: RoomQuotaContext) {
    this.#store = store
    this.#context = context
  }

  /** Throws instead of calling `save` if there is no room. An update that only deletes makes the document no larger. */
  spend(bytes: number, inserts: boolean, save: () => Promise<void>): Promise<void> {
    const { policy, limits, refused } = this.#context
    if (inserts && !this.#fits(bytes + this.#unsavedBytes)) {
      const refusal = overLimit('roomBytes', `this document would be larger than ${sizeText(limits.roomBytes)}`)
      refused({ ...refusal, store: this.#store.id })
      throw refusal.error
    }
    const release = policy.claim(this.#store.log, bytes)
    this.#unsavedBytes += bytes
    return (async () => save())().finally(() => {
      this.#unsavedBytes -= bytes
      release()
    })
  }

  /** Measuring takes as long as the document is large, so it waits for a refusal, or for the log to grow by a share. */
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
