import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { withRoom } from './byte-table.js'

export interface RowOrder {
  /** Never 0 for two different rows, and never changes for a row that was touched. */
  compare(left: number, right: number): number
  isLive(row: number): boolean
}

/** The live rows of a table in order. Changes are merged in at the next read, so a burst of writes sorts once. */
export class SortedRows {
  readonly #order: RowOrder
  #rows: Uint32Array
  #length: number
  #touched: number[] = []

  constructor(order: RowOrder, sorted: Uint32Array = new Uint32Array(0)) {
    this.#order = order
    this.#rows = sorted
    this.#length = sorted.length
  }

  /** Valid until the next change. */
  get rows(): Uint32Array {
    if (this.#touched.length > 0) this.#merge()
    return this.#rows.subarray(0, this.#length)
  }

  /** A row may have become live, or stopped being so. */
  touch(row: number): void {
    if (this.#touched.push(row) > this.#length + 4096) this.#merge()
  }

  /** How many live rows sort before this one. */
  countBefore(row: number): number {
    return this.#search(row, this.rows.length)
  }

  #search(row: number, length: number): number {
    const { compare } = this.#order
    if (length === 0 || compare(this.#rows[length - 1], row) < 0) return length
    return lowerBound(length, (index) => compare(this.#rows[index], row) >= 0)
  }

  #merge(): void {
    const { compare, isLive } = this.#order
    const touched = this.#touched.sort(compare)
    this.#touched = []
    const gone: number[] = []
    const added: number[] = []
    for (const [index, row] of touched.entries()) {
      if (row === touched[index - 1]) continue
      const at = this.#search(row, this.#length)
      const listed = at < this.#length && this.#rows[at] === row
      if (listed && !isLive(row)) gone.push(at)
      else if (!listed && isLive(row)) added.push(row)
    }
    for (const [index, at] of gone.entries()) this.#rows.copyWithin(at - index, at + 1, gone[index + 1] ?? this.#length)
    let end = this.#length - gone.length
    this.#length = end + added.length
    this.#rows = withRoom(this.#rows, this.#length)
    for (let index = added.length - 1; index >= 0; index--) {
      const at = this.#search(added[index], end)
      this.#rows.copyWithin(at + index + 1, at, end)
      this.#rows[at + index] = added[index]
      end = at
    }
  }
}
