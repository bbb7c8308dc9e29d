import type { Binary } from '../../codec/bytes.js'
import type { Document, Id } from './compare.js'

/** Where a document's insert lies: the entry's place in log order, and the document's index in that entry. */
export type InsertedAt = Pick<Version, 'order' | 'index'>

/** A document as it was at some moment. It never changes, and nothing may change its `doc`. */
export class Version {
  readonly id: Id
  /** Where its insert lies in the log, which gives the natural order of documents. */
  readonly order: Binary
  readonly index: number
  /** Set if this version is the form that the app reads: the stored version that it was made from. */
  readonly stored: Version | undefined
  #doc: Document | (() => Document)

  /** If `doc` is a function, it is called when the document is first read. */
  constructor(id: Id, insertedAt: InsertedAt, doc: Document | (() => Document), stored?: Version) {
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
