import type { Binary } from '../../codec/bytes.js'
import type { Document, Id } from './values.js'

/** A document as it was at some moment. It never changes, and nothing may change its `doc`. */
export class Version {
  readonly id: Id
  /** Where its insert lies in the log, which gives the natural order of documents. */
  readonly order: Binary
  readonly index: number
  /** The version as it is stored, if this one is how the app reads it. */
  readonly stored: Version | undefined
  #doc: Document | (() => Document)

  /** A function is called when the document is first read. */
  constructor(
    id: Id,
    insertedAt: { order: Binary; index: number },
    doc: Document | (() => Document),
    stored?: Version,
  ) {
    this.id = id
    this.order = insertedAt.order
    this.index = insertedAt.index
    this.stored = stored
    this.#doc = doc
  }

  get doc(): Document {
    if (typeof this.#doc === 'function') this.#doc = this.#doc()
    return this.#doc
  }
}

/** The order of insertion, which is the same on every device. */
export function byInsertionOrder(left: Version, right: Version): number {
  if (left.order === right.order) return left.index - right.index
  return left.order < right.order ? -1 : 1
}
