// A run is a B+tree that is written once, from rows in order. Its pages are numbered: first the leaves, then each level of
// branches up to the top one, then the Bloom filter. A row of a branch has a child's number within its level, under a key
// that no key of the child is less than.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { malformed } from '../../base/errors.js'
import { type Binary, ByteReader, type ByteWriter, NO_BYTES } from '../../codec/bytes.js'
import { filterMayHold } from './bloom-filter.js'
import { compareWithKey, emptyRow, type Page, type RowPlace } from './page.js'

/** What a root says of a run. */
export interface RunInfo {
  readonly id: string
  /** Random bytes that its pages are encrypted under, or in a public store marked with. */
  readonly secret: Uint8Array
  /** Tombstones included. */
  readonly rows: number
  readonly tombstones: number
  readonly bytes: number
  /** The number of pages in each level, from the leaves up. */
  readonly levels: readonly number[]
  readonly filterPages: number
  /** The starts of its least and its greatest key. */
  readonly least: Binary
  readonly greatest: Binary
}

export function writeRunInfo(writer: ByteWriter, info: RunInfo): void {
  for (const text of [info.id as Binary, info.least, info.greatest]) writer.varint(text.length).binary(text)
  writer.block(info.secret).varint(info.rows).varint(info.tombstones).varint(info.bytes).varint(info.filterPages)
  writer.list(info.levels, (pages) => writer.varint(pages))
}

export function readRunInfo(reader: ByteReader): RunInfo {
  const [id, least, greatest] = [0, 1, 2].map(() => reader.binary(reader.varint()))
  const secret = reader.block('a secret', 32).slice()
  const [rows, tombstones, bytes, filterPages] = [0, 1, 2, 3].map(() => reader.varint())
  const levels = reader.list('levels', 64, () => reader.varint())
  if (levels.at(-1) !== 1 || levels.includes(0)) throw malformed('a run has no top page')
  return { id, secret, rows, tombstones, bytes, levels, filterPages, least, greatest }
}

/** What a run needs of `Pages`. */
export interface PageSource {
  /** Reads `count` pages, and gives them. They stay in `run.cached` for a while if `caches`. */
  load(run: Run, first: number, count: number, caches: boolean): MaybeAsync<Page[]>
  /** How many pages to read at once when going through a run. */
  readonly readAhead: number
  /** Past this many pages a walk caches no more, so that it does not push all else out. */
  readonly cachedWalk: number
}

const row = emptyRow(NO_BYTES)

export class Run {
  readonly info: RunInfo
  readonly source: PageSource
  readonly cached = new Map<number, Page>()
  /** All of its pages as they are stored, if they were preloaded. */
  stored: Uint8Array[] | undefined
  /** How often a read of it has failed. */
  failures = 0
  readonly #filterStart: number

  constructor(info: RunInfo, source: PageSource) {
    this.info = info
    this.source = source
    this.#filterStart = info.levels.reduce((total, pages) => total + pages, 0)
  }

  get pageCount(): number {
    return this.#filterStart + this.info.filterPages
  }

  /** Whether all of its keys are less than `key`. */
  isBelow(key: Binary): boolean {
    return key > this.info.greatest && !key.startsWith(this.info.greatest)
  }

  atHand(number: number): Page | undefined {
    const page = this.cached.get(number)
    if (page) page.wasUsed = true
    return page
  }

  *load(number: number): MaybeAsync<Page> {
    return (yield* this.source.load(this, number, 1, true))[0]
  }

  /** False if it is known to lack the key, without reading anything. */
  mayHold(key: Binary, hash: number): boolean {
    if (key < this.info.least || this.isBelow(key)) return false
    const { filterPages } = this.info
    const page = filterPages > 0 && this.atHand(this.#filterStart + (hash % filterPages))
    return !page || filterMayHold(page.locate(0, row), filterPages, hash)
  }

  /** Call it only if `mayHold`. The result lasts until the next use of any run. */
  *find(key: Binary, hash: number): MaybeAsync<RowPlace | undefined> {
    const { filterPages } = this.info
    const number = this.#filterStart + (hash % filterPages)
    if (filterPages > 0 && !this.cached.has(number)) {
      if (!filterMayHold((yield* this.load(number)).locate(0, row), filterPages, hash)) return undefined
    }
    const leaf = yield* this.leafFor(key)
    const page = this.atHand(leaf) ?? (yield* this.load(leaf))
    const slot = page.search(key)
    return slot < page.count && compareWithKey(page.locate(slot, row), key) === 0 ? row : undefined
  }

  /** The number of the leaf that has the key, or would have it. */
  *leafFor(key: Binary): MaybeAsync<number> {
    const { levels } = this.info
    let child = 0
    for (let level = levels.length - 1, start = this.#filterStart; level > 0; level--) {
      start -= levels[level]
      const page = this.atHand(start + child) ?? (yield* this.load(start + child))
      const reader = new ByteReader(page.bytes)
      reader.offset = page.locate(Math.max(0, page.search(key, true) - 1), row).keyEnd
      child = reader.bounded("a child's number", levels[level - 1] - 1)
    }
    return child
  }

  /** About how many rows have keys less than `key`. Within one leaf, differences are in proportion. */
  *rankOf(key: Binary): MaybeAsync<number> {
    if (key <= this.info.least) return 0
    if (this.isBelow(key)) return this.info.rows
    const leaf = yield* this.leafFor(key)
    const page = this.atHand(leaf) ?? (yield* this.load(leaf))
    return ((leaf + page.search(key) / page.count) * this.info.rows) / this.info.levels[0]
  }
}
