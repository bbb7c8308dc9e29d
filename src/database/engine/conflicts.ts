// Conflicts and invalid documents that arise only from a merge. A local write that would cause one is refused.

import { done, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import { describe, type PlaitError } from '../../base/errors.js'
import { copy, type Document, type Id, isSame } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { distinctUnder } from '../query/collation/value-map.js'
import type { Claim, FieldIndex } from '../query/indexes/field-index.js'
import { gainedClaims, type KeyHolders } from '../query/indexes/unique-keys.js'
import { invalidDocument } from '../schema/validator.js'
import type { DatabaseView } from '../view/database-view.js'
import type { DocumentDelta } from '../view/edit-queue.js'
import type { CollectionRuntime } from './collection-runtime.js'
import { StoredVersions } from './stored-versions.js'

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

/** The conflicts in each unique index over the keys that `keysOf` gives. */
function* uniqueConflicts(
  collectionRuntime: CollectionRuntime,
  keysOf: (index: FieldIndex, holders: KeyHolders) => MaybeAsync<Iterable<Claim>>,
): MaybeAsync<UniqueConflict[]> {
  const all: UniqueConflict[][] = []
  for (const index of collectionRuntime.uniqueIndexes) {
    const { name, fields } = index.info
    function* find(holders: KeyHolders): MaybeAsync<UniqueConflict[]> {
      const found: UniqueConflict[] = []
      for (const key of yield* keysOf(index, holders)) {
        const versions = yield* holders.of(key, () => true)
        if (versions.length < 2) continue
        const [docs, ids] = [versions.map(({ doc }) => copy(doc)), versions.map(({ id }) => id)]
        found.push({ type: 'unique', collection: collectionRuntime.name, index: name, fields: [...fields], docs, ids })
      }
      return found
    }
    all.push(yield* collectionRuntime.withHolders(index, find))
  }
  return all.flat()
}

export function standingUniqueConflicts(collectionRuntime: CollectionRuntime): MaybeAsync<UniqueConflict[]> {
  return uniqueConflicts(collectionRuntime, (_, holders) => holders.repeated())
}

/** The unique conflicts that these changes have created or joined. */
export function newUniqueConflicts(
  collectionRuntime: CollectionRuntime,
  changes: readonly { before?: Version; after?: Version }[],
): MaybeAsync<UniqueConflict[]> {
  return uniqueConflicts(collectionRuntime, (index) => {
    const gained = changes.flatMap(({ before, after }) =>
      after ? gainedClaims(index, before, index.claimsOf(after) ?? []) : [],
    )
    return done(distinctUnder(index.collation, gained))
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

export async function allInvalid(view: DatabaseView, collectionRuntime: CollectionRuntime): Promise<InvalidDocument[]> {
  const found: InvalidDocument[][] = []
  for await (const batch of new StoredVersions(view, collectionRuntime.name).batches()) {
    const versions = batch.map((stored) => collectionRuntime.codec.read(stored) as Version)
    found.push(await runMaybeAsync(invalidAmong(collectionRuntime, versions)))
  }
  return found.flat()
}
