import type { Placement } from '../../base/containers/dependency-order.js'
import type { Collection } from '../collection.js'
import type { Database } from '../database.js'
import type { Document, Id } from '../merge/values.js'
import type { Conditions, Filter, Update } from '../types.js'

/** What a hook gives back to replace its input. Nothing leaves the input as it is. */
// biome-ignore lint/suspicious/noConfusingVoidType: a hook without a return statement must fit.
type Answer<T> = T | void
type Eventual<T> = Answer<T> | Promise<Answer<T>>

/** A call on a collection, after the `onBefore…` hooks. */
export interface Call {
  readonly collection: string
  readonly kind: 'query' | 'insert' | 'update' | 'delete'
  /** Such as `'findOne'`. */
  readonly method: string
  /** Where the documents come from. Only the present is the same for every caller. */
  readonly scope: 'present' | 'transaction' | 'past'
  /** Unset for an insert. */
  readonly filter?: Filter
  /** Everything else that the result depends on. */
  readonly options: Readonly<Document>
}

/** What `onWrite` and `onRead` know of a document. */
export interface DocumentContext {
  readonly id: Id
  /** The fields that the collection keeps encrypted. */
  readonly encrypted: readonly string[]
  /** For `onWrite`, a copy of the document as it is stored now, if there is one. */
  readonly stored?: Document
}

/** The moments at which a plugin can act. Each hook gets copies. */
export interface PluginHooks {
  /** The database is open and every plugin is set up. The open waits for it. */
  onInit?(db: Database): unknown
  /** A collection has been opened on this device. The open waits for it. */
  onCollectionCreate?(collection: Collection): unknown
  onBeforeInsert?(collection: string, doc: Document): Eventual<Document>
  onAfterInsert?(collection: string, doc: Document): unknown
  onBeforeUpdate?(collection: string, filter: Conditions, update: Update): Eventual<readonly [Filter, Update]>
  onAfterUpdate?(collection: string, filter: Conditions, update: Update, docs: Document[]): unknown
  onBeforeDelete?(collection: string, filter: Conditions): Eventual<Filter>
  onAfterDelete?(collection: string, filter: Conditions, docs: Document[]): unknown
  onBeforeQuery?(collection: string, filter: Conditions): Eventual<Filter>
  onAfterQuery?(collection: string, filter: Conditions, docs: Document[]): Eventual<Document[]>
  /** Turns a document into what is stored. It cannot wait. */
  onWrite?(collection: string, doc: Document, context: DocumentContext): Answer<Document>
  /** Turns what is stored back, before filters and indexes see it. It cannot wait, and runs in reverse order. */
  onRead?(collection: string, doc: Document, context: DocumentContext): Answer<Document>
  /** Queries on the collection may now give other results, because of this device or another. */
  onChange?(collection: string): unknown
  /** Wraps a call. It gives the result of `proceed()`, or one of its own. */
  around?(call: Call, proceed: () => Promise<unknown>): unknown
  /** Its `onWrite` and `onRead` look after the fields that a collection declares `encrypted`. */
  readonly encrypts?: boolean
}

/** Extends a database. Plugins run in the order given, as far as `before` and `after` allow. */
export interface Plugin extends PluginHooks, Placement {
  /** It must have an `id` or a `name`. */
  readonly id?: string
  readonly name?: string
  /** Makes hooks for one database, to be used in place of the plugin's own. */
  setup?(db: Database): Eventual<PluginHooks>
}
