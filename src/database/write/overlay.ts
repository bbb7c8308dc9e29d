import { describe, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import type { CollectionRuntime } from '../engine/collection-runtime.js'
import { type Id, keyOf } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import { DocumentTable, type Queryable, type Selected } from '../query/document-table.js'
import type { IndexInfo } from '../query/field-index.js'
import type { Query } from '../query/planner.js'

const shown = (key: unknown): string => {
  if (key instanceof Date) return key.toISOString()
  return typeof key === 'bigint' ? String(key) : describe(key === undefined ? [] : key)
}

const PASSES_BEFORE_COPY = 32

/** A collection with the writes that are not stored yet laid over it. */
export class Overlay implements Queryable {
  readonly #collectionRuntime: CollectionRuntime
  readonly #own: DocumentTable
  readonly #touched = new Set<Id>()
  /** About how many stored documents queries have read only to find them overwritten. */
  #passedOver = 0
  /** An empty table that replaces the stored one, once this overlay holds a copy of every document. See `#takeAll`. */
  #nothing: DocumentTable | undefined

  constructor(collectionRuntime: CollectionRuntime) {
    this.#collectionRuntime = collectionRuntime
    this.#own = new DocumentTable(() => collectionRuntime.layout)
  }

  get size(): number {
    const { versions } = this.#below
    return versions.size + this.#own.size - [...this.#touched].filter((id) => versions.has(id)).length
  }

  get(id: Id): Version | undefined {
    return (this.#touched.has(id) ? this.#own : this.#below).versions.get(id)
  }

  /** Returns a function that undoes the `put`. */
  put(id: Id, version: Version | undefined): () => void {
    const [wasTouched, before] = [this.#touched.has(id), this.get(id)]
    this.#touched.add(id)
    this.#own.put(id, version)
    return () => {
      const stays = wasTouched || this.#nothing !== undefined
      if (!stays) this.#touched.delete(id)
      this.#own.put(id, stays ? before : undefined)
    }
  }

  select(query: Query): Selected {
    const table = this.#below
    if (this.#touched.size === 0) return table.select(query)
    const fromStart = { ...query, skip: 0, limit: query.skip + query.limit }
    const [stored, own] = [table.select(fromStart, this.#touched), this.#own.select(fromStart)]
    const versions = query.order.first(stored.versions.concat(own.versions), fromStart.limit).slice(query.skip)
    const examined = stored.explanation.examined + own.explanation.examined
    const { explanation } = this.#nothing ? own : stored
    this.#passedOver += Math.min(this.#touched.size, stored.explanation.examined - stored.versions.length)
    if (!this.#nothing && this.#passedOver > PASSES_BEFORE_COPY * table.size) this.#takeAll()
    return { versions, explanation: { ...explanation, examined, returned: versions.length } }
  }

  get #below(): DocumentTable {
    return this.#nothing ?? this.#collectionRuntime.table
  }

  /**
   * Copies all stored documents into the overlay. Otherwise a transaction that takes documents from a queue one by one
   * would skip all the finished ones in each query, which takes quadratic time.
   */
  #takeAll(): void {
    for (const [id, version] of this.#collectionRuntime.table.versions)
      if (!this.#touched.has(id)) this.put(id, version)
    this.#nothing = new DocumentTable(() => this.#collectionRuntime.layout)
  }

  /**
   * Throws if `after` gains a key that another document holds. Keys that `before` had are not checked, so a document in
   * a conflict between devices can still be updated.
   */
  checkUnique(info: IndexInfo, before: Version | undefined, after: Version): void {
    const [stored, own] = [this.#below.index(info), this.#own.index(info)]
    const where = `the unique index ${describe(info.name)} of ${describe(this.#collectionRuntime.name)}`
    const claims = own.claimsOf(after.doc)
    if (!claims) {
      throw new PlaitError(
        'TOO_LARGE',
        `A document's arrays make more than ${DATABASE.keysPerDocument} keys in ${where}`,
      )
    }
    const held = new Set(((before && own.claimsOf(before.doc)) ?? []).map(keyOf))
    for (const keys of claims) {
      if (held.has(keyOf(keys))) continue
      const [rival] = [
        ...stored.keyHolders(keys, ({ id }) => !this.#touched.has(id), 1),
        ...own.keyHolders(keys, ({ id }) => id !== after.id, 1),
      ]
      if (!rival) continue
      const isSecret = (field: string): boolean =>
        this.#collectionRuntime.codec.options.encrypted.includes(field.split('.')[0])
      const values = info.fields.map(
        (field, at) => `${describe(field)} is ${isSecret(field) ? 'the same' : shown(keys[at])}`,
      )
      const hint = !info.sparse && keys.includes(null) ? '. Give the index `sparse: true` if the field is optional' : ''
      const message = `Duplicate key in ${where}: ${values.join(' and ')} in the document ${describe(rival.id)}`
      throw new PlaitError('DUPLICATE_KEY', `${message} too${hint}`)
    }
  }
}
