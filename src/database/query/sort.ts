import { describe } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import type { Binary } from '../../codec/bytes.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import type { Path } from '../merge/compare.js'
import type { Direction } from '../merge/ops.js'
import type { Version } from '../merge/version.js'
import { BINARY, type Collation } from './collation/collation.js'
import { keysAt, parsePath } from './paths.js'
import type { Ranking } from './text/ranking.js'

export interface SortField {
  readonly field: string
  readonly path: Path
  readonly direction: Direction
}

/** Where a document stands in an order. */
export interface Position {
  /** The values that it is ordered by. */
  readonly keys: readonly unknown[]
  readonly place: Binary
}

export interface SortRow extends Position {
  readonly version: Version
}

export function parseSort(sort: unknown): SortField[] {
  if (sort === undefined || sort === null) return []
  if (!isPlainObject(sort)) throw invalidArgument('sort', 'an object such as { age: -1 }', sort)
  return Object.entries(sort).map(([field, given]) => {
    const direction = given === 'asc' ? 1 : given === 'desc' ? -1 : given
    if (direction !== 1 && direction !== -1) throw invalidArgument(`The sort of ${describe(field)}`, '1 or -1', given)
    return { field, path: parsePath(field), direction }
  })
}

/** The order of a query's results: by fields, or by a search's ranking. Documents that tie stay in the order of insertion. */
export class Order {
  readonly fields: readonly SortField[]
  readonly collation: Collation
  readonly ranking: Ranking | undefined

  constructor(fields: readonly SortField[], collation = BINARY, ranking?: Ranking) {
    this.fields = fields
    this.collation = collation
    this.ranking = ranking
  }

  get isByInsertion(): boolean {
    return this.fields.length === 0 && !this.ranking
  }

  rankedBy(ranking: Ranking): Order {
    return new Order([], this.collation, ranking)
  }

  /** An array sorts by whichever of its items comes first. */
  keysOf(doc: unknown): unknown[] {
    const { collation } = this
    return this.fields.map(({ path, direction }) =>
      keysAt(doc, path, collation).reduce((best, key) => (collation.compare(key, best) * direction < 0 ? key : best)),
    )
  }

  compareKeys(left: readonly unknown[], right: readonly unknown[]): number {
    for (let at = 0; at < left.length; at++) {
      const order = this.collation.compare(left[at], right[at])
      if (order !== 0) return this.ranking ? order : order * this.fields[at].direction
    }
    return 0
  }

  rowOf(version: Version): SortRow {
    const keys = this.ranking?.keysOf(version) ?? (this.fields.length > 0 ? this.keysOf(version.doc) : [])
    return { keys, place: version.place, version }
  }

  readonly compare = (left: Position, right: Position): number =>
    this.compareKeys(left.keys, right.keys) || (left.place < right.place ? -1 : Number(left.place !== right.place))
}

/** Finds the first `count` of many documents without sorting or keeping them all. */
export class FirstInOrder {
  readonly #order: Order
  readonly #count: number
  readonly #rows: SortRow[] = []
  #cutOff: SortRow | undefined

  constructor(order: Order, count: number) {
    this.#order = order
    this.#count = count
  }

  /** False if a document in this place need not be read. */
  mayTake(place: Binary): boolean {
    return !this.#cutOff || !this.#order.isByInsertion || place < this.#cutOff.place
  }

  add(version: Version): void {
    const { compare } = this.#order
    const row = this.#order.rowOf(version)
    if (this.#cutOff && compare(row, this.#cutOff) > 0) return
    if (this.#rows.push(row) < 2 * this.#count + 16) return
    this.#rows.sort(compare).length = this.#count
    this.#cutOff = this.#rows.at(-1)
  }

  get versions(): Version[] {
    return this.#rows
      .sort(this.#order.compare)
      .slice(0, this.#count)
      .map(({ version }) => version)
  }
}
