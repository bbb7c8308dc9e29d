import { describe } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import type { Binary } from '../../codec/bytes.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { compareValues, type Path } from '../merge/compare.js'
import type { Direction } from '../merge/ops.js'
import { byInsertionOrder, type Version } from '../merge/version.js'
import { keysAt, parsePath } from './paths.js'

export interface SortField {
  readonly field: string
  readonly path: Path
  readonly direction: Direction
}

/** A document with the values that it is ordered by. */
export interface SortRow {
  readonly keys: readonly unknown[]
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

/** The order of a query's results. Documents that tie stay in the order of insertion. */
export class Order {
  readonly fields: readonly SortField[]
  readonly #nocase: boolean

  constructor(fields: readonly SortField[], nocase: boolean) {
    this.fields = fields
    this.#nocase = nocase
  }

  /** An array sorts by whichever of its items comes first. */
  keysOf(doc: unknown): unknown[] {
    return this.fields.map(({ path, direction }) =>
      keysAt(doc, path, this.#nocase).reduce((best, key) => (compareValues(key, best) * direction < 0 ? key : best)),
    )
  }

  compareKeys(left: readonly unknown[], right: readonly unknown[]): number {
    for (let at = 0; at < left.length; at++) {
      const order = compareValues(left[at], right[at])
      if (order !== 0) return order * this.fields[at].direction
    }
    return 0
  }

  rowOf(version: Version): SortRow {
    return { keys: this.fields.length > 0 ? this.keysOf(version.doc) : [], version }
  }

  readonly compare = (left: SortRow, right: SortRow): number =>
    this.compareKeys(left.keys, right.keys) || byInsertionOrder(left.version, right.version)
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
    return !this.#cutOff || this.#order.fields.length > 0 || place < this.#cutOff.version.place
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
