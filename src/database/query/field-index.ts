import { SortedList } from '../../base/containers/sorted-list.js'
import { DATABASE } from '../../base/limits.js'
import { applied, valueAt } from '../merge/apply-op.js'
import { compareLists, compareValues, type Document, distinct, indexIn, keyOf, type Path } from '../merge/compare.js'
import { overlap } from '../merge/ops.js'
import { byInsertionOrder, type Version } from '../merge/version.js'
import { keysAt, someAt } from './paths.js'
import type { SortRow } from './sort.js'

/** An index of a collection. */
export interface IndexInfo {
  /** Its fields with commas between them, unless it was given a name. */
  name: string
  fields: string[]
  unique: boolean
  /** Uniqueness ignores documents that have none of the fields. */
  sparse: boolean
  nocase: boolean
}

/** A range of an index's rows, by rank. `to` is exclusive. */
export type RowSpan = readonly [from: number, to: number]

const byKeys = (left: SortRow, right: SortRow): number =>
  compareLists(left.keys, right.keys) || byInsertionOrder(left.version, right.version)

/** A row for each combination of values that a document has in some fields, in ascending order. */
export class FieldIndex {
  readonly info: IndexInfo
  readonly rows: SortedList<SortRow>
  /** For each field, how many documents have several values in it. */
  readonly several: number[]
  /** Documents whose arrays multiply to too many rows. Every query looks at them. */
  readonly overflow = new Set<Version>()
  readonly #paths: Path[]
  readonly #claims = new WeakMap<Version, Set<string>>()

  constructor(info: IndexInfo, versions: Iterable<Version>) {
    this.info = info
    this.#paths = info.fields.map((field) => field.split('.'))
    this.several = info.fields.map(() => 0)
    const rows: SortRow[] = []
    for (const version of versions) for (const row of this.#count(version, 1)) rows.push(row)
    this.rows = new SortedList(byKeys, rows)
  }

  reindex(before: Version | undefined, after: Version | undefined): void {
    const gone = before ? this.#count(before, -1) : []
    const come = after ? this.#count(after, 1) : []
    const stays = gone.length === come.length && gone.every((row, at) => byKeys(row, come[at]) === 0)
    if (!stays) for (const row of gone) this.rows.delete(row)
    for (const row of come) this.rows[stays ? 'replace' : 'add'](row)
  }

  /**
   * The keys (combinations of values) that a unique index reserves for a document, or `undefined` if there are too
   * many.
   */
  claimsOf(doc: Document): (readonly unknown[])[] | undefined {
    const has = (path: Path): boolean => someAt(doc, path, (found) => found !== undefined)
    if (this.info.sparse && !this.#paths.some(has)) return []
    const claims = this.#partsOf(doc).map((part) => combine(this.#valuesOf(part)))
    return claims.includes(undefined) ? undefined : (distinct(claims.flat()) as unknown[][])
  }

  /** The documents that hold this key and pass `counts`. The search stops once `most` are found. */
  keyHolders(keys: readonly unknown[], counts: (version: Version) => boolean, most = Infinity): Version[] {
    const { rows } = this
    const key = keyOf(keys)
    const claims = (version: Version): boolean => counts(version) && this.#claimsBy(version).has(key)
    const found = [...this.overflow].filter(claims)
    let rank = rows.search(0, rows.size, (row) => compareLists(row.keys, keys) >= 0)
    for (; found.length < most && rank < rows.size && compareLists(rows.at(rank).keys, keys) === 0; rank++) {
      if (claims(rows.at(rank).version)) found.push(rows.at(rank).version)
    }
    return found.sort(byInsertionOrder)
  }

  /** Each key that more than one document may hold. */
  repeated(): (readonly unknown[])[] {
    const found: (readonly unknown[])[] = [...this.overflow].flatMap(({ doc }) => this.claimsOf(doc) ?? [])
    for (let rank = 1; rank < this.rows.size; rank++) {
      const { keys } = this.rows.at(rank)
      if (compareLists(keys, this.rows.at(rank - 1).keys) === 0) found.push(keys)
    }
    return distinct(found) as unknown[][]
  }

  /**
   * The rows of the span have equal values before `level`. Returns the first or last group that is equal at `level`
   * too.
   */
  groupAtEnd([from, to]: RowSpan, level: number, isLast: boolean): RowSpan {
    const { rows } = this
    const key = rows.at(isLast ? to - 1 : from).keys[level]
    const order = (row: SortRow): number => compareValues(row.keys[level], key)
    if (to - from === 1) return [from, to]
    // Most groups of a sort are one row, which spares the search.
    if (order(rows.at(isLast ? to - 2 : from + 1)) !== 0) return isLast ? [to - 1, to] : [from, from + 1]
    return isLast
      ? [rows.search(from, to, (row) => order(row) >= 0), to]
      : [from, rows.search(from, to, (row) => order(row) > 0)]
  }

  #claimsBy(version: Version): Set<string> {
    const claims = this.#claims.get(version) ?? new Set(this.claimsOf(version.doc)?.map(keyOf))
    if (claims.size > 1) this.#claims.set(version, claims)
    return claims
  }

  /** As in MongoDB, fields within one array go together item by item. Gives the document once with each item. */
  #partsOf(doc: Document): Document[] {
    for (const path of this.#paths.length > 1 ? this.#paths : []) {
      for (let length = 1; length < path.length; length++) {
        const start = path.slice(0, length)
        const items = valueAt(doc, start, false)
        if (!Array.isArray(items) || items.length === 0) continue
        const within = this.#paths.filter((other) => other.length > length && overlap(other, start))
        if (within.length < 2 || within.some((other) => indexIn(other[length]) >= 0)) break
        return items.flatMap((item) =>
          Array.isArray(item) ? [] : this.#partsOf(applied(doc, [['set', start, item]]) as Document),
        )
      }
    }
    return [doc]
  }

  #valuesOf(doc: Document): unknown[][] {
    return this.#paths.map((path) => distinct(keysAt(doc, path, this.info.nocase)))
  }

  /** Adds a document to `several` and `overflow` (`step` 1) or removes it (-1), and returns its rows. */
  #count(version: Version, step: 1 | -1): SortRow[] {
    const values = this.#valuesOf(version.doc)
    for (let at = 0; at < values.length; at++) if (values[at].length > 1) this.several[at] += step
    const combinations = combine(values)
    if (!combinations) this.overflow[step === 1 ? 'add' : 'delete'](version)
    return (combinations ?? []).map((keys) => ({ keys, version }))
  }
}

function combine(values: readonly unknown[][]): unknown[][] | undefined {
  const product = values.reduce((total, { length }) => total * length, 1)
  if (product === 1) return [values.map(([key]) => key)]
  if (product > DATABASE.keysPerDocument && values.every(({ length }) => length < product)) return undefined
  return values.reduce<unknown[][]>((heads, keys) => heads.flatMap((head) => keys.map((key) => [...head, key])), [[]])
}
