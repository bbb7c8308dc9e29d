import { describe, mistake } from '../../base/errors.js'
import { invalidArgument } from '../../base/options/arguments.js'
import type { Binary } from '../../codec/bytes.js'
import { isPlainObject } from '../../codec/value-encoder.js'
import { fieldOf, indexIn, type Path } from '../merge/compare.js'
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
    if (isPlainObject(given) && given.$meta === 'textScore')
      throw mistake(
        `There is no sort by $meta. Leave out the sort of ${describe(field)}: with no sort, $text gives the best first`,
      )
    const direction = given === 'asc' ? 1 : given === 'desc' ? -1 : given
    if (direction !== 1 && direction !== -1) throw invalidArgument(`The sort of ${describe(field)}`, '1 or -1', given)
    return { field, path: parsePath(field), direction }
  })
}

const keysIn = (value: unknown, fields: readonly SortField[], collation: Collation): unknown[] =>
  fields.map(({ path, direction }) =>
    keysAt(value, path, collation).reduce((best, key) => (collation.compare(key, best) * direction < 0 ? key : best)),
  )

/** Fields within one array go together item by item. So this leaves of such an array only the item that comes first. */
function narrowed(value: unknown, fields: readonly SortField[], collation: Collation): unknown {
  if (fields.length < 2) return value
  const steps = fields.map(({ path }) => path[0] ?? '')
  if (Array.isArray(value) && value.length > 0 && steps.every((step) => indexIn(step) < 0)) {
    const order = new Order(fields, collation)
    return value
      .map((item) => [isPlainObject(item) ? narrowed(item, fields, collation) : item])
      .map((items) => ({ items, keys: keysIn(items, fields, collation) }))
      .reduce((best, next) => (order.compareKeys(next.keys, best.keys) < 0 ? next : best)).items
  }
  if (!isPlainObject(value) || steps.includes('')) return value
  const within = (step: string): SortField[] =>
    fields.filter(({ path }) => path[0] === step).map((field) => ({ ...field, path: field.path.slice(1) }))
  return Object.fromEntries(
    [...new Set(steps)].map((step) => [step, narrowed(fieldOf(value, step), within(step), collation)]),
  )
}

/** The order of a query's results: by fields, or by a search's ranking. Documents that tie stay in the order of insertion. */
export class Order {
  readonly fields: readonly SortField[]
  readonly collation: Collation
  readonly ranking: Ranking | undefined
  readonly #hasSharedStep: boolean

  constructor(fields: readonly SortField[], collation = BINARY, ranking?: Ranking) {
    this.fields = fields
    this.collation = collation
    this.ranking = ranking
    this.#hasSharedStep = fields.length > 1 && new Set(fields.map(({ path }) => path[0])).size < fields.length
  }

  get isByInsertion(): boolean {
    return this.fields.length === 0 && !this.ranking
  }

  rankedBy(ranking: Ranking): Order {
    return new Order([], this.collation, ranking)
  }

  /** An array sorts by whichever of its items comes first. */
  keysOf(doc: unknown): unknown[] {
    const { collation, fields } = this
    return keysIn(this.#hasSharedStep ? narrowed(doc, fields, collation) : doc, fields, collation)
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
