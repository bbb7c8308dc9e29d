import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { DATABASE } from '../../base/limits.js'
import { type Id, isSame } from '../merge/compare.js'
import type { DocumentDelta } from './edit-queue.js'
import { StoredDocuments, type Tables } from './tables.js'

export function isNoop({ before, after }: DocumentDelta): boolean {
  return before && after ? before.place === after.place && isSame(before.doc, after.doc) : before === after
}

/** The documents that have changed since the app was last told. */
export class Deltas {
  /** The collections in which any document may have changed, whose deltas are not listed. */
  readonly unlisted = new Set<string>()
  readonly list: DocumentDelta[] = []
  /** Where each document is in the list. It is made only once a second batch comes. */
  #places: Map<string, number> | undefined

  /** No document is twice in `batch`. Unless `needsAll`, a list that grows long is given up. */
  add(batch: readonly DocumentDelta[], needsAll: boolean): void {
    const { list } = this
    const nameOf = ({ collection, id }: DocumentDelta): string => JSON.stringify([collection, id])
    if (!needsAll && (this.unlisted.size > 0 || list.length + batch.length > DATABASE.mostDeltas)) {
      for (const deltas of [list.splice(0), batch]) for (const { collection } of deltas) this.unlisted.add(collection)
      this.#places = undefined
      return
    }
    if (list.length > 0) this.#places ??= new Map(list.map((delta, at) => [nameOf(delta), at]))
    for (const delta of batch) {
      const at = this.#places?.get(nameOf(delta)) ?? list.length
      this.#places?.set(nameOf(delta), at)
      list[at] = at < list.length ? { ...list[at], ...delta, before: list[at].before } : delta
    }
  }
}

/** Gives each document that differs between two tables, which need have nothing in common, to `take`. */
export function* compareTables(
  earlier: Tables,
  later: Tables,
  take: (delta: DocumentDelta) => unknown,
  pause: () => unknown,
): MaybeAsync<void> {
  let count = 0
  for (const collection of new Set([...earlier.collections.keys(), ...later.collections.keys()])) {
    const [was, is] = [new StoredDocuments(earlier, collection), new StoredDocuments(later, collection)]
    for (const side of [was, is]) {
      for (const scan = side.scan(); scan.next() || (yield* scan.load()); ) {
        const own = scan.value
        const id: Id = own.id
        const other = yield* (side === was ? is : was).get(id)
        const delta =
          side === was ? { collection, id, before: own, after: other } : { collection, id, before: other, after: own }
        if (side === was ? !isNoop(delta) : !other) take(delta)
        if (++count % DATABASE.documentsPerStep === 0) yield pause()
      }
    }
  }
}

/** Whether two tables have the same collections and documents. */
export function* areSame(one: Tables, other: Tables, pause: () => unknown): MaybeAsync<boolean> {
  const outline = ({ collections }: Tables): unknown =>
    [...collections]
      .filter(([, { exists }]) => exists)
      .sort(([left], [right]) => (left < right ? -1 : 1))
      .map(([name, { size, effectiveDefinition }]) => [name, size, effectiveDefinition.primaryKey ?? null])
  let isAlike = isSame(outline(one), outline(other))
  const differs = (): void => {
    isAlike = false
  }
  yield* compareTables(one, other, differs, pause)
  return isAlike
}
