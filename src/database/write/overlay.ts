import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { describe, PlaitError } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import type { CollectionRuntime, Queryable } from '../engine/collection-runtime.js'
import { EVERYTHING } from '../engine/collection-runtime.js'
import type { Id } from '../merge/compare.js'
import type { Version } from '../merge/version.js'
import type { FieldIndex } from '../query/indexes/field-index.js'
import { gainedClaims, KeyHolders } from '../query/indexes/unique-keys.js'
import { type Selected, select } from '../query/planner.js'
import type { Query } from '../query/selection.js'
import { FirstInOrder } from '../query/sort.js'
import { UnstoredDocuments } from './unstored-documents.js'

const shown = (key: unknown): string => {
  if (key instanceof Date) return key.toISOString()
  return typeof key === 'bigint' ? String(key) : describe(key === undefined ? [] : key)
}

const PASSES_BEFORE_COPY = 32

/** A collection with the writes that are not stored yet laid over it. */
export class Overlay implements Queryable {
  readonly #collectionRuntime: CollectionRuntime
  readonly #own = new UnstoredDocuments()
  /** About how many stored documents queries have read only to find them overwritten. */
  #passedOver = 0
  /** Set once this overlay holds a copy of every stored document. See `#takeAll`. */
  #hasAll = false

  constructor(collectionRuntime: CollectionRuntime) {
    this.#collectionRuntime = collectionRuntime
  }

  *size(): MaybeAsync<number> {
    let size = this.#hasAll ? 0 : yield* this.#collectionRuntime.size()
    for (const [id, version] of this.#own.byId)
      size += Number(Boolean(version)) - Number(!this.#hasAll && Boolean(yield* this.#collectionRuntime.get(id)))
    return size
  }

  get(id: Id): MaybeAsync<Version | undefined> {
    return this.#hasAll || this.#own.byId.has(id) ? this.#own.get(id) : this.#collectionRuntime.get(id)
  }

  /** A document that the batch has written, unless it has deleted it. */
  written(id: Id): Version | undefined {
    return this.#own.byId.get(id)
  }

  /** Returns a function that undoes the `put`. */
  put(id: Id, before: Version | undefined, after: Version | undefined): () => void {
    const wasTouched = this.#own.byId.has(id)
    this.#own.put(id, after)
    return () => (wasTouched || this.#hasAll ? this.#own.put(id, before) : this.#own.forget(id))
  }

  *select(query: Query): MaybeAsync<Selected> {
    const stored = this.#collectionRuntime
    const touched = this.#own.byId
    if (touched.size === 0) return yield* stored.select(query)
    if (this.#hasAll) return yield* select(this.#own, stored.layout, query)
    const fromStart = { ...query, skip: 0, limit: query.skip + query.limit }
    const below = yield* stored.select(fromStart, touched)
    const own = yield* select(this.#own, stored.layout, { ...fromStart, order: below.order })
    const first = new FirstInOrder(below.order, fromStart.limit)
    for (const part of [below, own]) for (const version of part.versions) first.add(version)
    const versions = first.versions.slice(query.skip)
    const examined = below.explanation.examined + own.explanation.examined
    this.#passedOver += Math.min(touched.size, below.explanation.examined - below.versions.length)
    if (this.#passedOver > PASSES_BEFORE_COPY * (yield* stored.size()) + PASSES_BEFORE_COPY) yield* this.#takeAll()
    return { ...below, versions, explanation: { ...below.explanation, examined, returned: versions.length } }
  }

  /**
   * Copies all stored documents into the overlay. Otherwise a transaction that takes documents from a queue one by one
   * would skip all the finished ones in each query, which takes quadratic time.
   */
  *#takeAll(): MaybeAsync<void> {
    const { versions } = yield* this.#collectionRuntime.select(EVERYTHING, this.#own.byId)
    for (const version of versions) this.#own.put(version.id, version)
    this.#hasAll = true
  }

  /**
   * Throws if a document gains a key that another holds. Keys that it had before are not checked, so a document in a
   * conflict between devices can still be updated.
   */
  *checkUnique(index: FieldIndex, changes: readonly (readonly [Version | undefined, Version])[]): MaybeAsync<void> {
    const own = new KeyHolders(this.#own, index)
    const gained: [Version, readonly unknown[]][] = []
    for (const [before, after] of changes) {
      const claims = index.claimsOf(after)
      if (!claims) {
        const message = `A document's arrays make more than ${DATABASE.keysPerDocument} keys in ${this.#nameOf(index)}`
        throw new PlaitError('TOO_LARGE', message)
      }
      for (const values of gainedClaims(index, before, claims)) gained.push([after, values])
    }
    if (gained.length === 0) return
    const isStored = ({ id }: Version): boolean => !this.#hasAll && !this.#own.byId.has(id)
    const clash = yield* this.#collectionRuntime.withHolders(index, function* (stored): MaybeAsync<
      [Version, readonly unknown[]] | undefined
    > {
      for (const [after, values] of gained) {
        const rivals = [
          ...(yield* stored.of(values, isStored, 1)),
          ...(yield* own.of(values, ({ id }) => id !== after.id, 1)),
        ]
        if (rivals.length > 0) return [rivals[0], values]
      }
      return undefined
    })
    if (clash) throw this.#duplicate(index, ...clash)
  }

  #nameOf({ info }: FieldIndex): string {
    return `the unique index ${describe(info.name)} of ${describe(this.#collectionRuntime.name)}`
  }

  #duplicate(index: FieldIndex, rival: Version, keys: readonly unknown[]): PlaitError {
    const { fields, sparse } = index.info
    const isSecret = (field: string): boolean =>
      this.#collectionRuntime.codec.options.encrypted.includes(field.split('.')[0])
    const values = fields.map((field, at) => `${describe(field)} is ${isSecret(field) ? 'the same' : shown(keys[at])}`)
    const hint = !sparse && keys.includes(null) ? '. Give the index `sparse: true` if the field is optional' : ''
    const message = `Duplicate key in ${this.#nameOf(index)}: ${values.join(' and ')} in the document ${describe(rival.id)}`
    return new PlaitError('DUPLICATE_KEY', `${message} too${hint}`)
  }
}
