// Conflicts and invalid documents that arise only from a merge. A local write that would cause one is refused.

import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { describe, type PlaitError } from '../../base/errors.js'
import { copy, type Document, type Id, isSame, keyOf } from '../merge/compare.js'
import type { DocumentDelta } from '../merge/database-view.js'
import type { Version } from '../merge/version.js'
import type { FieldIndex } from '../query/field-index.js'
import { invalidDocument } from '../schema/validator.js'
import type { CollectionRuntime } from './collection-runtime.js'

/** Documents from different devices that have the same values in a unique index. All of them are kept. */
export interface UniqueConflict {
  type: 'unique'
  collection: string
  index: string
  fields: string[]
  /** In the order of insertion, which is the same on every device. */
  docs: Document[]
  ids: Id[]
}

/**
 * Devices inserted different documents under one id. The earliest wins, and gains the fields that only later ones have.
 */
export interface InsertConflict {
  type: 'insert'
  collection: string
  id: Id
  doc: Document
  /** The later ones, as they were inserted. */
  overruled: Document[]
}

/**
 * Several devices ran the same `once` transaction, and only the first run counts. These fields were set between the
 * runs, so their values may lack the transaction's change.
 */
export interface OnceConflict {
  type: 'once'
  collection: string
  id: Id
  /** The `once` of the transaction. */
  name: string
  fields: string[]
  doc: Document
}

/** What the `conflict` event tells of. */
export type Conflict = UniqueConflict | InsertConflict | OnceConflict

/** A document that fails this device's schema, or one of its upgrades or plugins. It is kept. */
export interface InvalidDocument {
  collection: string
  id: Id
  doc: Document
  /** Names the field. */
  error: PlaitError
}

/** It reads `table`, which builds it, only if there is such an index. */
const uniqueIndexes = (collectionRuntime: CollectionRuntime): FieldIndex[] =>
  collectionRuntime.settings.indexes.filter(({ unique }) => unique).map((info) => collectionRuntime.table.index(info))

function conflictsOver(collection: string, index: FieldIndex, claims: Iterable<readonly unknown[]>): UniqueConflict[] {
  const { name, fields } = index.info
  return [...claims]
    .map((keys) => index.keyHolders(keys, () => true))
    .filter(({ length }) => length > 1)
    .map((versions) => ({
      type: 'unique',
      collection,
      index: name,
      fields: [...fields],
      docs: versions.map(({ doc }) => copy(doc)),
      ids: versions.map(({ id }) => id),
    }))
}

export function standingUniqueConflicts(collectionRuntime: CollectionRuntime): UniqueConflict[] {
  return uniqueIndexes(collectionRuntime).flatMap((index) =>
    conflictsOver(collectionRuntime.name, index, index.repeated()),
  )
}

/** The unique conflicts that these changes have created or joined. The table must show the changes already. */
export function newUniqueConflicts(
  collectionRuntime: CollectionRuntime,
  changes: readonly { before?: Version; after?: Version }[],
): UniqueConflict[] {
  return uniqueIndexes(collectionRuntime).flatMap((index) => {
    const claimsOf = (version?: Version): (readonly unknown[])[] => (version && index.claimsOf(version.doc)) ?? []
    const gained = new Map<string, readonly unknown[]>()
    for (const { before, after } of changes) {
      const held = new Set(claimsOf(before).map(keyOf))
      for (const keys of claimsOf(after)) if (!held.has(keyOf(keys))) gained.set(keyOf(keys), keys)
    }
    return conflictsOver(collectionRuntime.name, index, gained.values())
  })
}

/** The insert conflict and the `once` conflicts that new edits of a document have caused. */
export function conflictsIn(collectionRuntime: CollectionRuntime, delta: DocumentDelta): Conflict[] {
  const { collection, id, after, inserts = [], onceOverlaps } = delta
  if (!after || (inserts.length < 2 && !onceOverlaps)) return []
  const { codec, managed } = collectionRuntime
  const current = (): Document => copy((codec.read(after) as Version).doc)
  const overruled = inserts.length < 2 ? [] : overruledAmong(collectionRuntime, id, inserts)
  const found: Conflict[] = []
  if (overruled.length > 0) found.push({ type: 'insert', collection, id, doc: current(), overruled: copy(overruled) })
  for (const [onceKey, assigned] of onceOverlaps ?? []) {
    const name = onceKey.replace(/#\d+$/, '')
    const fields = assigned.filter((field) => !managed.includes(field))
    if (fields.length > 0) found.push({ type: 'once', collection, id, name, fields, doc: current() })
  }
  return found
}

/** Of the documents that were inserted under one id, those that have lost a field's value to an earlier one. */
function overruledAmong({ codec, managed }: CollectionRuntime, id: Id, inserts: readonly Document[]): Document[] {
  const [first, ...later] = inserts.map((doc) => {
    try {
      return codec.decode(id, doc)
    } catch {
      return doc
    }
  })
  const kept = new Map(Object.entries(first))
  return later.filter((doc) => {
    const lost = Object.keys(doc).filter((field) => kept.has(field) && !isSame(kept.get(field), doc[field]))
    for (const field of Object.keys(doc)) if (!kept.has(field)) kept.set(field, doc[field])
    return lost.some((field) => !managed.includes(field))
  })
}

export function* invalidAmong(
  { codec, managed, name, settings }: CollectionRuntime,
  versions: Iterable<Version>,
): MaybeAsync<InvalidDocument[]> {
  const found: InvalidDocument[] = []
  for (const version of versions) {
    let error = codec.whyUnreadable(version) ?? codec.whyOutdated(version)
    try {
      if (!error && settings.validator) {
        const { issues, output } = yield* settings.validator.check(version.doc, managed)
        if (!output) error = invalidDocument(`The document ${describe(version.id)}`, name, issues)
      }
    } catch (thrown) {
      error = thrown as PlaitError
    }
    if (error) found.push({ collection: name, id: version.id, doc: copy(version.doc), error })
  }
  return found
}
