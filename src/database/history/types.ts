import type { Alteration, ChangeInfo, WriteInfo } from '../../stores/changes/types.js'
import type { Document, Id } from '../merge/compare.js'

/** A change of a database's feed. */
export type FeedChange<Doc = Document> = ChangeInfo & Alteration<Doc> & { collection: string; id: Id }

/** What one write did to a document, or to one of its fields. `undefined` stands for absent. */
export interface Revision<Value = Document> extends WriteInfo {
  before: Value | undefined
  after: Value | undefined
  /** Set if a compaction has made one revision of this write and all before it. */
  pruned?: true
}

/** The options of a collection's `history`. */
export interface RevisionOptions {
  /** Gives only the writes that changed this field, with its values in place of the documents. It may have dots. */
  field?: string
  /** The most revisions to give. The default, -1, is all. */
  limit?: number
}
