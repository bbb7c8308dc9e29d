// A cursor goes through the rows of one layer of a tree whose keys are at least `from` and less than `to`.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import type { SortedList } from '../../base/containers/sorted-list.js'
import { type Binary, ByteWriter, NO_BYTES, toBinary } from '../../codec/bytes.js'
import { compareWithKey, emptyRow, type Page, type RowPlace } from './page.js'
import type { Run } from './run.js'

/** How the values of a tree are stored. */
export interface ValueCodec<Value> {
  write(writer: ByteWriter, value: Value): void
  read(bytes: Uint8Array, key: Binary): Value
}

/** A row in memory. One without a value is a tombstone: it hides the rows of its key in older layers. */
export interface Row<Value> {
  readonly key: Binary
  readonly value: Value | undefined
}

export type Memtable<Value> = SortedList<Row<Value>>

export interface KeyRange {
  readonly from: Binary
  /** Unset for no bound. */
  readonly to?: Binary
  readonly isBackward?: boolean
}

export interface LayerCursor<Value> {
  readonly row: RowPlace
  /** Of two rows with one key, that of the lesser age counts. */
  readonly age: number
  isDone: boolean
  /** Moves to the next row. If it gives false and is not done, call `load` and try again. */
  step(): boolean
  load(): MaybeAsync<void>
  key(): Binary
  value(codec: ValueCodec<Value>, key: Binary): Value
  /** Writes the key, and then the value. */
  copyTo(writer: ByteWriter, codec: ValueCodec<Value>): void
}

export const rankIn = <Value>(memtable: Memtable<Value>, key: Binary | undefined): number =>
  key === undefined ? memtable.size : memtable.rankOf({ key, value: undefined })

/** The memtable must not change while this is in use. */
export class MemtableCursor<Value> implements LayerCursor<Value> {
  readonly row = emptyRow(NO_BYTES)
  readonly age: number
  isDone = false
  readonly #memtable: Memtable<Value>
  readonly #step: number
  readonly #stop: number
  #keyBytes: ByteWriter | undefined
  #rank: number
  #current!: Row<Value>

  constructor(memtable: Memtable<Value>, age: number, { from, to, isBackward }: KeyRange) {
    const first = rankIn(memtable, from)
    const end = Math.max(first, rankIn(memtable, to))
    this.age = age
    this.#memtable = memtable
    this.#step = isBackward ? -1 : 1
    this.#rank = isBackward ? end - 1 : first
    this.#stop = isBackward ? first - 1 : end
  }

  step(): boolean {
    this.isDone = this.#rank === this.#stop
    if (this.isDone) return false
    this.#current = this.#memtable.at(this.#rank)
    this.#rank += this.#step
    this.#keyBytes ??= new ByteWriter()
    this.#keyBytes.length = 0
    this.row.bytes = this.#keyBytes.binary(this.#current.key).buffer
    this.row.keyEnd = this.#keyBytes.length
    this.row.isTombstone = this.#current.value === undefined
    return true
  }

  *load(): MaybeAsync<void> {}

  key(): Binary {
    return this.#current.key
  }

  value(): Value {
    return this.#current.value as Value
  }

  copyTo(writer: ByteWriter, codec: ValueCodec<Value>): void {
    const { key, value } = this.#current
    writer.binary(key)
    if (value !== undefined) codec.write(writer, value)
  }
}

/** So many leaves in a row are a long walk, which reads ahead. */
const LONG_WALK = 16

export class RunCursor<Value> implements LayerCursor<Value> {
  readonly row = emptyRow(NO_BYTES)
  readonly age: number
  isDone = false
  readonly #run: Run
  readonly #range: KeyRange
  readonly #step: number
  /** Infinite if the whole range is going to be read. */
  #walked: number
  #leaf = -1
  #page: Page | undefined
  #ahead: Page[] = []
  #slot = 0
  #stop = 0
  #isLastLeaf = false

  /** With `isLong`, the whole range is going to be read. */
  constructor(run: Run, age: number, range: KeyRange, isLong: boolean) {
    this.age = age
    this.#run = run
    this.#range = range
    this.#step = range.isBackward ? -1 : 1
    this.#walked = isLong ? Infinity : 0
  }

  step(): boolean {
    if (this.#slot === this.#stop) {
      this.isDone = this.#isLastLeaf
      return false
    }
    ;(this.#page as Page).locate(this.#slot, this.row)
    this.#slot += this.#step
    return true
  }

  *load(): MaybeAsync<void> {
    if (this.#slot !== this.#stop || this.#isLastLeaf) return
    const run = this.#run
    const { from, to, isBackward } = this.#range
    const isFirst = !this.#page
    const lastLeaf = run.info.levels[0] - 1
    const start = isBackward ? to : from
    if (!isFirst) this.#leaf += this.#step
    else if (start === undefined || (isBackward && run.isBelow(start))) this.#leaf = lastLeaf
    else this.#leaf = start <= run.info.least ? 0 : yield* run.leafFor(start)
    const leaf = this.#leaf
    const page =
      this.#ahead.pop() ?? run.atHand(leaf) ?? (yield* this.#read(isBackward ? leaf + 1 : lastLeaf + 1 - leaf))
    const hasStart = compareWithKey(page.locate(0, this.row), from) < 0
    const hasEnd = to !== undefined && compareWithKey(page.locate(page.count - 1, this.row), to) >= 0
    const first = hasStart ? page.search(from) : 0
    const end = Math.max(first, hasEnd ? page.search(to) : page.count)
    this.#page = page
    this.#walked++
    this.#slot = isBackward ? end - 1 : first
    this.#stop = isBackward ? first - 1 : end
    this.#isLastLeaf = isBackward ? hasStart || leaf === 0 : hasEnd || leaf === lastLeaf
  }

  key(): Binary {
    const { bytes, keyStart, keyEnd } = this.row
    return toBinary(bytes.subarray(keyStart, keyEnd))
  }

  value(codec: ValueCodec<Value>, key: Binary): Value {
    const { bytes, keyEnd, valueEnd } = this.row
    return codec.read(bytes.subarray(keyEnd, valueEnd), key)
  }

  copyTo(writer: ByteWriter): void {
    const { bytes, keyStart, valueEnd } = this.row
    writer.bytes(bytes.subarray(keyStart, valueEnd))
  }

  *#read(leavesLeft: number): MaybeAsync<Page> {
    const run = this.#run
    if (this.#walked < LONG_WALK) return yield* run.load(this.#leaf)
    const count = Math.min(run.source.readAhead, leavesLeft)
    const { isBackward } = this.#range
    const first = isBackward ? this.#leaf + 1 - count : this.#leaf
    const pages = yield* run.source.load(run, first, count, this.#walked < run.source.cachedWalk)
    this.#ahead = isBackward ? pages : pages.reverse()
    return this.#ahead.pop() as Page
  }
}
