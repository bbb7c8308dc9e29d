import { type Binary, ByteWriter, fromBinary, NO_BINARY, toBinary } from '../../codec/bytes.js'
import { HASH_BYTES, type Hash } from '../../codec/cid.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import { Draft } from './apply-op.js'
import type { Document } from './compare.js'
import type { Op } from './ops.js'
import type { InsertedAt } from './version.js'

/** What one entry does to one document. */
export interface Edit {
  /** The entry's place in log order. */
  readonly order: Binary
  /** The document's index among the documents that the entry edits. */
  readonly index: number
  readonly onceKey: string | null
  readonly ops: readonly Op[]
}

/** An edit encoded as a binary string, which takes far less memory. It starts with `order`, so `<` gives log order. */
export type Packed = Binary

const scratch = new ByteWriter(4096)

export function pack({ order, index, onceKey, ops }: Edit): Packed {
  // A buffer that grew for one huge edit is not kept.
  if (scratch.buffer.length > 1 << 20) scratch.buffer = new Uint8Array(4096)
  scratch.length = 0
  writeValue(scratch.binary(order).varint(index), onceKey, 'onceKey')
  writeValue(scratch, ops, 'ops')
  return toBinary(scratch.view())
}

export function unpack(packed: Packed): Edit {
  const reader = new ValueReader(fromBinary(packed))
  const order = reader.binary(ORDER_BYTES)
  return { order, index: reader.varint(), onceKey: reader.value() as string | null, ops: reader.value() as Op[] }
}

export function hashOf({ order }: Edit): Hash {
  return order.slice(-HASH_BYTES) as Hash
}

/**
 * Whether an edit deletes the document for certain, so that earlier edits cannot show. An edit with an idempotency key
 * does not, since it may be skipped.
 */
export function erases({ onceKey, ops }: Edit): boolean {
  return onceKey === null && ops.some(([name]) => name === 'delete')
}

/** A document after some of its edits. `order` and `index` are those of the edit that inserted it. */
export interface State extends InsertedAt {
  readonly doc: Document | undefined
  /**
   * The idempotency keys of the edits applied so far. A later edit with one of them is skipped. Snapshots store this
   * field under its name, so it cannot be renamed.
   */
  readonly marks: readonly string[]
}

export const EMPTY_STATE: State = { doc: undefined, order: NO_BINARY, index: 0, marks: [] }

/** Applies a document's edits in log order. */
export class Replay {
  readonly #draft: Draft
  #insertedAt: InsertedAt
  #onceKeys: readonly string[]

  constructor(from: State) {
    this.#draft = new Draft(from.doc)
    this.#insertedAt = from
    this.#onceKeys = from.marks
  }

  /** The state so far. Applying further edits does not change the returned object. */
  get state(): State {
    const { order, index } = this.#insertedAt
    return { doc: this.#draft.release(), order, index, marks: this.#onceKeys }
  }

  apply(edit: Edit): void {
    if (edit.onceKey !== null) {
      if (this.#onceKeys.includes(edit.onceKey)) return
      this.#onceKeys = [...this.#onceKeys, edit.onceKey]
    }
    for (const op of edit.ops) {
      if (!this.#draft.doc) this.#insertedAt = edit
      this.#draft.apply(op)
    }
  }
}
