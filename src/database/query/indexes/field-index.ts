import { DATABASE } from '../../../base/limits.js'
import type { Binary } from '../../../codec/bytes.js'
import { applied, valueAt } from '../../merge/apply-op.js'
import { type Document, indexIn, type Path } from '../../merge/compare.js'
import { overlap } from '../../merge/ops.js'
import { sortKeyOf } from '../../merge/sort-key.js'
import type { Version } from '../../merge/version.js'
import type { Collation } from '../collation/collation.js'
import { collationOf } from '../collation/options.js'
import { distinctUnder } from '../collation/value-map.js'
import { keysAt, someAt } from '../paths.js'
import { Index, type IndexInfo, type IndexSource } from './index-definition.js'
import type { IndexRows } from './index-rows.js'

/** Stands for the values of a document whose arrays multiply to too many rows. It sorts after all values. */
export const OVERFLOW = '\xff' as Binary

/** How many documents are under `OVERFLOW`. Every query looks at them. */
export const overflowIn = ({ totals }: IndexRows): number => totals[0]

/** Whether some document has several values in the field that comes at this level of the index. */
export const hasSeveral = ({ totals }: IndexRows, level: number): boolean => totals[level + 1] > 0

/** A value for each field, which a unique index reserves for one document. */
export type Claim = readonly unknown[]

/** A document has a row for each combination of its values in some fields: their sort keys, and then its place. */
export class FieldIndex extends Index {
  readonly collation: Collation
  readonly totals: number
  readonly documentsPerStep: number
  readonly #paths: Path[]

  constructor(info: IndexInfo, source: IndexSource) {
    super(info, source)
    this.collation = collationOf(info)
    this.totals = info.fields.length + 1
    this.documentsPerStep = this.collation.isLossless ? DATABASE.documentsPerStep : DATABASE.textsPerStep
    this.#paths = info.fields.map((field) => field.split('.'))
  }

  /** The sort key that a value in its normal form is filed under. */
  readonly keyOf = (value: unknown): Binary => sortKeyOf(this.collation.standInOf(value))

  /** The start of the keys of the rows that have these values. */
  keyOfClaim(claim: Claim): Binary {
    return claim.map(this.keyOf).join('') as Binary
  }

  count(doc: Document, place: Binary, totals: number[], step: 1 | -1): Binary[] {
    const keys = this.#paths.map((path, level) => {
      const values = keysAt(doc, path, this.collation)
      if (values.length === 1) return [this.keyOf(values[0])]
      // Values that differ may share an inexact key.
      if (distinctUnder(this.collation, values).length > 1) totals[level + 1] += step
      return [...new Set(values.map(this.keyOf))]
    })
    if (keys.length === 1 && keys[0].length === 1) return [(keys[0][0] + place) as Binary]
    const combinations = combine(keys)
    if (!combinations) totals[0] += step
    return (combinations ?? [[OVERFLOW]]).map((values) => (values.join('') + place) as Binary)
  }

  /** Gives `undefined` if there are too many. */
  claimsOf(version: Version): Claim[] | undefined {
    const { collation } = this
    const doc = this.partOf(version)
    const has = (path: Path): boolean => someAt(doc, path, (found) => found !== undefined)
    if (this.info.sparse && !this.#paths.some(has)) return []
    const claims = this.#partsOf(doc).map((part) =>
      combine(this.#paths.map((path) => distinctUnder(collation, keysAt(part, path, collation, true)))),
    )
    return claims.includes(undefined) ? undefined : distinctUnder(collation, claims.flat() as Claim[])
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

/** Each way to take one value of each list, or `undefined` if there are too many. */
function combine<Value>(values: readonly Value[][]): Value[][] | undefined {
  const product = values.reduce((total, { length }) => total * length, 1)
  if (product === 1) return [values.map(([key]) => key)]
  if (product > DATABASE.keysPerDocument && values.every(({ length }) => length < product)) return undefined
  return values.reduce<Value[][]>((heads, keys) => heads.flatMap((head) => keys.map((key) => [...head, key])), [[]])
}
