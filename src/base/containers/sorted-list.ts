import { chunks, lowerBound } from './maps-and-lists.js'

const CHUNK_ITEMS = 256

/** Items in order, which can be read by rank. They are kept in chunks, so that a change moves few of them. */
export class SortedList<Item> {
  size: number
  readonly #compare: (left: Item, right: Item) => number
  readonly #chunks: Item[][]
  /** The rank of each chunk's first item. A change truncates this list, and the next read fills it in again. */
  readonly #starts: number[] = []
  #lastRead = 0

  /** Sorts `items` in place. Two items for which `compare` gives 0 count as the same item. */
  constructor(compare: (left: Item, right: Item) => number, items: Item[] = []) {
    this.size = items.length
    this.#compare = compare
    this.#chunks = chunks(items.sort(compare), CHUNK_ITEMS)
  }

  at(rank: number): Item {
    const chunks = this.#chunks
    const starts = this.#starts
    for (let next = starts.length; next < chunks.length; next++) {
      starts.push(next === 0 ? 0 : starts[next - 1] + chunks[next - 1].length)
    }
    let index = this.#lastRead
    if (!(rank >= starts[index] && rank < starts[index] + chunks[index].length)) {
      index = lowerBound(starts.length, (chunk) => starts[chunk] > rank) - 1
      this.#lastRead = index
    }
    return chunks[index][rank - starts[index]]
  }

  /** The first rank from `from` and below `to` whose item passes, or `to`. Every later item must pass too. */
  search(from: number, to: number, test: (item: Item) => boolean): number {
    return from + lowerBound(to - from, (offset) => test(this.at(from + offset)))
  }

  /** Like `search`, for a rank that is likely close to `from`. It looks there first, to spare the processor's cache. */
  searchNear(from: number, to: number, test: (item: Item) => boolean): number {
    let width = 2
    while (from + width < to && !test(this.at(from + width - 1))) width *= 16
    return this.search(from, Math.min(to, from + width), test)
  }

  add(item: Item): void {
    if (this.size++ === 0) this.#chunks.push([])
    const [index, offset] = this.#placeOf(item)
    const chunk = this.#chunks[index]
    chunk.splice(offset, 0, item)
    if (chunk.length > 2 * CHUNK_ITEMS) this.#chunks.splice(index + 1, 0, chunk.splice(CHUNK_ITEMS))
    this.#changedAt(index)
  }

  /** An item that compares equal must be in the list. */
  delete(item: Item): void {
    const [index, offset] = this.#placeOf(item)
    const chunk = this.#chunks[index]
    chunk.splice(offset, 1)
    if (chunk.length === 0) this.#chunks.splice(index, 1)
    this.size--
    this.#changedAt(index)
  }

  /** Puts an item in the place of the one that compares equal. */
  replace(item: Item): void {
    const [index, offset] = this.#placeOf(item)
    this.#chunks[index][offset] = item
  }

  #placeOf(item: Item): [index: number, offset: number] {
    const chunks = this.#chunks
    const index = lowerBound(chunks.length - 1, (at) => this.#compare(chunks[at].at(-1) as Item, item) >= 0)
    const chunk = chunks[index]
    return [index, lowerBound(chunk.length, (at) => this.#compare(chunk[at], item) >= 0)]
  }

  #changedAt(index: number): void {
    if (this.#starts.length > index) this.#starts.length = index
  }
}
