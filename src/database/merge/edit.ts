import { type Binary, type ByteWriter, NO_BINARY } from '../../codec/bytes.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import { Draft } from './apply-op.js'
import type { Document } from './compare.js'
import type { Op } from './ops.js'
import type { InsertedAt } from './version.js'

/** What one entry does to one document. */
export interface Edit extends InsertedAt {
  readonly onceKey: string | null
  readonly ops: readonly Op[]
  /** Saves encoding them again. */
  readonly encodedOps?: Uint8Array
}

/** Writes all but its `order`, which is in its key. */
export function writeEdit(writer: ByteWriter, { index, onceKey, ops, encodedOps }: Edit): ByteWriter {
  writeValue(writer.varint(index), onceKey, 'onceKey')
  if (encodedOps) writer.bytes(encodedOps)
  else writeValue(writer, ops, 'ops')
  return writer
}

export function readEdit(bytes: Uint8Array, order: Binary): Edit {
  const reader = new ValueReader(bytes)
  return { order, index: reader.varint(), onceKey: reader.value() as string | null, ops: reader.value() as Op[] }
}

/**
 * Whether an edit deletes the document for certain, so that earlier edits cannot show. An edit with an idempotency key
 * does not, since it may be skipped.
 */
export function erases({ onceKey, ops }: Edit): boolean {
  return onceKey === null && ops.some(([name]) => name === 'delete')
}

export const isOnFields = (ops: readonly Op[]): boolean => ops.every(([, path]) => path.length > 0)

/** A document after some of its edits. `order` and `index` are those of the edit that inserted it. */
export interface State extends InsertedAt {
  readonly doc: Document | undefined
  /** The idempotency keys of the edits applied so far. A later edit with one of them is skipped. */
  readonly onceKeys: readonly string[]
}

export const EMPTY_STATE: State = { doc: undefined, order: NO_BINARY, index: 0, onceKeys: [] }

/** Applies a document's edits in log order. */
export class Replay {
  readonly #draft: Draft
  #insertedAt: InsertedAt
  #onceKeys: readonly string[]

  constructor(from: State) {
    this.#draft = new Draft(from.doc)
    this.#insertedAt = from
    this.#onceKeys = from.onceKeys
  }

  /** The state so far. Applying further edits does not change the returned object. */
  get state(): State {
    const { order, index } = this.#insertedAt
    return { doc: this.#draft.release(), order, index, onceKeys: this.#onceKeys }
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
