import { addStoreType } from '../peer/store-types.js'
import { Database } from './database.js'
import { TYPE } from './default-peer.js'

export { Collection } from './collection.js'
export type { CollectionOptions } from './collection-options.js'
export { Database, Database as default, type DatabaseOptions, type Plugin, type PluginHooks } from './database.js'
export type { DatabaseConfig } from './default-peer.js'
export type { DatabaseEvents } from './engine/announcer.js'
export { BulkWriteError, type BulkWriteResult, type WriteError } from './engine/bulk-write.js'
export type { Conflict, InvalidDocument } from './engine/conflicts.js'
export type { TransactionOptions } from './engine/engine.js'
export type { Call, DocumentContext } from './engine/hooks.js'
export type { IdLike, ObjectIdLike } from './engine/input.js'
export type { Page } from './engine/paging.js'
export type { FeedChange, Revision, RevisionOptions } from './history/types.js'
export type { IndexSpec } from './index-options.js'
export type { Document, Id } from './merge/compare.js'
export type { CollationOptions } from './query/collation/options.js'
export type { IndexInfo } from './query/indexes/index-definition.js'
export type { Explanation } from './query/planner.js'
export { Relation, type RelationFindOptions, type RelationSpec, type Relations } from './relation.js'
export type { CollectionRules, Who, WriteRules } from './rules/rule-set.js'
export type { DocumentOf, InputOf, Stored, Unstored } from './schema/inference.js'
export { type DeclaredSchema, type FieldSchema, SchemaFieldType } from './schema/json-schema.js'
export type { Transaction } from './transaction.js'
export type { ImportOptions, ImportProgress, ImportStreamOptions } from './transfer/importing.js'
export type {
  BulkOperation,
  Conditions,
  CountOptions,
  FieldName,
  Filter,
  FindOptions,
  PageOptions,
  Projection,
  Sort,
  Update,
  UpdateOptions,
} from './types.js'
// A project that emits declarations must be able to name the types that show in the signatures of a collection.
export type {
  CheckedFilter,
  CheckedOptions,
  CheckedProjection,
  CheckedUpdate,
  CheckedWrites,
} from './typing/arguments.js'
export type { CollectionIn, CollectionOf, DatabaseChange, DatabaseFeedChange } from './typing/declared.js'
export type { Related } from './typing/relations.js'
export type { DistinctValue, FieldValue, Narrowed, Shaped, UnkeyedInput, UnstatedKey } from './typing/results.js'
export type { DocumentChange } from './view/database-view.js'
export type { BuildProgress } from './view/indexer.js'

// So that `peer.open` and `peer.join` know the type.
addStoreType(TYPE, Database)
