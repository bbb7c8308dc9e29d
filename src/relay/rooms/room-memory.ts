// Estimates the memory of a room. A Yjs document takes far more than its encoding if it has many small items or values.
import * as Y from 'yjs'
import { RELAY_MEMORY } from '../../base/limits.js'
import type { Struct } from '../../yjs/updates.js'
import type { RelayContext } from '../context.js'
import type { Account } from '../memory/memory-budget.js'
import { type Cost, NO_COST, onHeap, plus } from '../memory/sizing.js'

const { structBytes, objectBytes, valueBytes, roomFactor } = RELAY_MEMORY
const EMPTY_ROOM = onHeap(RELAY_MEMORY.emptyRoomBytes)

/** Adds up structs. */
class Tally {
  #heap = 0
  /** Text and binary data, which are copied when the document is encoded. It is at most the size of that encoding. */
  contentBytes = 0

  get cost(): Cost {
    return { heap: this.#heap, bytes: this.#heap + this.contentBytes * (roomFactor - 1) }
  }

  add(structs: readonly Struct[]): this {
    for (const struct of structs) {
      this.#heap += structBytes
      if (!(struct instanceof Y.Item)) continue
      const { content } = struct
      if (content instanceof Y.ContentString) this.addValue(content.str)
      else if (content instanceof Y.ContentType) this.#heap += 2 * structBytes
      else if (content instanceof Y.ContentDoc) this.#heap += 10 * structBytes
      else if (content instanceof Y.ContentFormat) this.addValue([content.key, content.value])
      else this.addValue(content.getContent())
    }
    return this
  }

  addValue(value: unknown): void {
    this.#heap += valueBytes
    if (typeof value === 'string') {
      this.#heap += value.length
      this.contentBytes += value.length
    } else if (value instanceof Uint8Array) {
      this.#heap += 3 * objectBytes
      this.contentBytes += value.length
    } else if (typeof value === 'object' && value !== null) {
      this.#heap += objectBytes
      for (const member of Array.isArray(value) ? value : Object.entries(value).flat()) this.addValue(member)
    }
  }
}

/** Reads an update without keeping its structs. Throws if it is malformed. */
function countStructs(update: Uint8Array): number {
  let count = 0
  class Counter extends Y.UpdateDecoderV1 {
    override readInfo(): number {
      count++
      return super.readInfo()
    }
  }
  Y.parseUpdateMetaV2(update, Counter)
  return count
}

/** What a room counts against the relay's memory. */
export class RoomMemory {
  readonly #context: RelayContext
  readonly #account: Account
  #measured = EMPTY_ROOM
  #isWithinRoomBytes = true
  /** The edits that are still to be stored, and so are not in the document. */
  #unsaved = NO_COST
  /** The size of the updates since the document was measured. */
  #unmeasuredBytes = 0

  /** Throws if there is no memory for an empty room. */
  constructor(context: RelayContext) {
    this.#context = context
    this.#claim('another room', EMPTY_ROOM, 0)
    this.#account = context.memory.open('rooms', EMPTY_ROOM)
  }

  get cost(): Cost {
    return this.#account.cost
  }

  /** Throws if there is no memory to build a document from a log of this size. */
  reserveForLog(logBytes: number): void {
    const cost = this.#capped(plus(EMPTY_ROOM, { heap: logBytes, bytes: logBytes * roomFactor }))
    this.#claim('this room', plus(cost, this.cost, -1))
    this.#account.set(cost)
  }

  /** Measuring visits every struct, so it is repeated only once the document may have grown by a good part. */
  watch(doc: Y.Doc): void {
    this.#measure(doc)
    doc.on('update', ({ length }: Uint8Array) => {
      this.#unmeasuredBytes += length
      if (this.#unmeasuredBytes * RELAY_MEMORY.remeasureFactor > this.#measured.heap) this.#measure(doc)
    })
  }

  /** Throws if the document has turned out larger than there is memory for. Other rooms would be evicted for it. */
  checkLoaded(): void {
    this.#claim('this room', NO_COST)
  }

  /** Throws if there is no memory to decode this update. */
  checkDecoding(update: Uint8Array): void {
    if (update.length < RELAY_MEMORY.countedUpdateBytes) return
    this.#claim('this edit', onHeap(countStructs(update) * structBytes))
  }

  /** Counts an edit until the returned function is called. Throws if there is no memory for it. */
  claim(structs: readonly Struct[]): () => void {
    const { cost } = new Tally().add(structs)
    const uncounted = plus(plus(this.#measured, this.#unsaved), this.cost, -1)
    if (structs.length > 0) this.#claim('this edit', plus(cost, uncounted))
    const count = (sign: number): void => {
      this.#unsaved = plus(this.#unsaved, cost, sign)
      this.#count()
    }
    count(1)
    return () => count(-1)
  }

  close(): void {
    this.#account.close()
  }

  #claim(what: string, cost: Cost, heldBytes = this.cost.bytes): void {
    const refusal = this.#context.memory.refusalOf(what, cost, heldBytes)
    if (!refusal) return
    this.#context.refused(refusal)
    throw refusal.error
  }

  #measure({ store }: Y.Doc): void {
    const tally = new Tally()
    for (const structs of store.clients.values()) tally.add(structs)
    tally.addValue([store.pendingStructs?.update, store.pendingDs])
    this.#measured = plus(EMPTY_ROOM, tally.cost)
    this.#isWithinRoomBytes = tally.contentBytes <= this.#context.limits.roomBytes
    this.#unmeasuredBytes = 0
    this.#count()
  }

  #count(): void {
    const cost = plus(this.#measured, this.#unsaved)
    this.#account.set(this.#isWithinRoomBytes ? this.#capped(cost) : cost)
  }

  /** A stored document must stay readable, so one that is too large for the budget counts as the most that fits. */
  #capped({ bytes, heap }: Cost): Cost {
    const { capacity } = this.#context.memory
    const most = (limit: number): number => Math.floor(limit * RELAY_MEMORY.largeClaimShare * RELAY_MEMORY.oneRoomShare)
    return { bytes: Math.min(bytes, most(capacity.bytes)), heap: Math.min(heap, most(capacity.heap)) }
  }
}
