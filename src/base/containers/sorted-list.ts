import { chunks, lowerBound } from './maps-and-lists.js'

const CHUNK_ITEMS = 128

/** Items in order, which can be read by rank. They are kept in chunks, so that a change moves few of them. */
export class SortedList<Item> {
  size: number
  readonly #compare: (left: Item, right: Item) => number
  #chunks: Item[][]
  /** Set once it has been forked: the chunks that no other list shares. */
  #owned: Set<Item[]> | undefined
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
    this.#startOf(chunks.length - 1)
    let index = this.#lastRead
    if (!(rank >= starts[index] && rank < starts[index] + chunks[index].length)) {
      index = lowerBound(starts.length, (chunk) => starts[chunk] > rank) - 1
      this.#lastRead = index
    }
    return chunks[index][rank - starts[index]]
  }

  /** A copy. The two share their chunks until either changes one. */
  fork(): SortedList<Item> {
    const fork = new SortedList(this.#compare)
    fork.size = this.size
    fork.#chunks = this.#chunks.slice()
    fork.#owned = new Set()
    this.#owned = new Set()
    return fork
  }

  /** How many items are less than this one. */
  rankOf(item: Item): number {
    if (this.size === 0) return 0
    const index = this.#chunkOf(item)
    return this.#startOf(index) + this.#offsetIn(this.#chunks[index], item)
  }

  /** The item that compares equal. */
  find(item: Item): Item | undefined {
    if (this.size === 0) return undefined
    const chunk = this.#chunks[this.#chunkOf(item)]
    const offset = this.#offsetIn(chunk, item)
    return this.#isAt(chunk, offset, item) ? chunk[offset] : undefined
  }

  /** Adds an item, or puts it in the place of one that compares equal. */
  set(item: Item): void {
    if (this.size === 0) this.#chunks = [[]]
    const index = this.#chunkOf(item)
    const chunk = this.#own(index)
    const offset = this.#offsetIn(chunk, item)
    if (this.#isAt(chunk, offset, item)) {
      chunk[offset] = item
      return
    }
    if (offset === chunk.length) chunk.push(item)
    else chunk.splice(offset, 0, item)
    if (chunk.length > 2 * CHUNK_ITEMS) this.#chunks.splice(index + 1, 0, chunk.splice(CHUNK_ITEMS))
    this.size++
    this.#changedAt(index)
  }

  /** Removes the item that compares equal, if there is one. */
  delete(item: Item): void {
    if (this.find(item) === undefined) return
    const index = this.#chunkOf(item)
    const chunk = this.#own(index)
    chunk.splice(this.#offsetIn(chunk, item), 1)
    if (chunk.length === 0) this.#chunks.splice(index, 1)
    this.size--
    this.#changedAt(index)
  }

  #startOf(index: number): number {
    const [chunks, starts] = [this.#chunks, this.#starts]
    for (let next = starts.length; next <= index; next++)
      starts.push(next === 0 ? 0 : starts[next - 1] + chunks[next - 1].length)
    return starts[index]
  }

  /** Items often come in order, so this and `#offsetIn` try the end first. */
  #chunkOf(item: Item): number {
    const chunks = this.#chunks
    let high = chunks.length - 1
    if (high === 0 || this.#compare(chunks[high][0], item) <= 0) return high
    let low = 0
    while (high - low > 1) {
      const middle = (low + high) >>> 1
      if (this.#compare(chunks[middle][0], item) <= 0) low = middle
      else high = middle
    }
    return low
  }

  #offsetIn(chunk: readonly Item[], item: Item): number {
    let high = chunk.length - 1
    if (high < 0 || this.#compare(chunk[high], item) < 0) return high + 1
    let low = 0
    while (low < high) {
      const middle = (low + high) >>> 1
      if (this.#compare(chunk[middle], item) >= 0) high = middle
      else low = middle + 1
    }
    return low
  }

  #isAt(chunk: readonly Item[], offset: number, item: Item): boolean {
    return offset < chunk.length && this.#compare(chunk[offset], item) === 0
  }

  #own(index: number): Item[] {
    if (this.#owned && !this.#owned.has(this.#chunks[index])) {
      this.#chunks[index] = this.#chunks[index].slice()
      this.#owned.add(this.#chunks[index])
    }
    return this.#chunks[index]
  }

  #changedAt(index: number): void {
    if (this.#starts.length > index) this.#starts.length = index
  }
}
