import { DATABASE } from '../../base/limits.js'
import type { Binary } from '../../codec/bytes.js'
import { applied, valueAt } from '../merge/apply-op.js'
import { type Document, distinct, indexIn, type Path } from '../merge/compare.js'
import { overlap } from '../merge/ops.js'
import { sortKeyOf } from '../merge/sort-key.js'
import type { Version } from '../merge/version.js'
import { keysAt, someAt } from './paths.js'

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

/** What an index is made of, and where it may be kept. */
export interface IndexSource {
  /** Indexes of a collection that have the same `rowsName` have the same rows. */
  readonly rowsName: string
  /** It may show secrets, or depends on code that cannot be recognized later. */
  readonly staysInMemory: boolean
  /** Set unless stored documents have the values that the app sees. */
  readonly read?: (stored: Version) => Version
}

/** Which rows a document has in an index: one for each combination of its values in some fields. */
export class FieldIndex {
  readonly info: IndexInfo
  readonly source: IndexSource
  readonly topFields: readonly string[]
  readonly #paths: Path[]

  constructor(info: IndexInfo, source: IndexSource) {
    this.info = info
    this.source = source
    this.#paths = info.fields.map((field) => field.split('.'))
    this.topFields = [...new Set(this.#paths.map(([name]) => name))]
  }

  /** Enough of a document for this index. It must not be kept. */
  partOf(version: Version): Document {
    return (version.stored ? version : (this.source.read?.(version) ?? version)).fields(this.topFields)
  }

  /** For each field, the sort keys of its different values. */
  keysOf(doc: Document): Binary[][] {
    return this.#paths.map((path) => {
      const keys = keysAt(doc, path, this.info.nocase).map(sortKeyOf)
      return keys.length > 1 ? [...new Set(keys)] : keys
    })
  }

  /**
   * The keys (combinations of values) that a unique index reserves for a document, or `undefined` if there are too
   * many.
   */
  claimsOf(version: Version): (readonly unknown[])[] | undefined {
    const doc = this.partOf(version)
    const has = (path: Path): boolean => someAt(doc, path, (found) => found !== undefined)
    if (this.info.sparse && !this.#paths.some(has)) return []
    const claims = this.#partsOf(doc).map((part) =>
      combine(this.#paths.map((path) => distinct(keysAt(part, path, this.info.nocase)))),
    )
    return claims.includes(undefined) ? undefined : (distinct(claims.flat()) as unknown[][])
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
}

/** The start of the keys of the rows that have these values. */
export const keyOfClaim = (values: readonly unknown[]): Binary => values.map(sortKeyOf).join('') as Binary

/** Each way to take one value of each list, or `undefined` if there are too many. */
export function combine<Value>(values: readonly Value[][]): Value[][] | undefined {
  const product = values.reduce((total, { length }) => total * length, 1)
  if (product === 1) return [values.map(([key]) => key)]
  if (product > DATABASE.keysPerDocument && values.every(({ length }) => length < product)) return undefined
  return values.reduce<Value[][]>((heads, keys) => heads.flatMap((head) => keys.map((key) => [...head, key])), [[]])
}
