import { isThenable, type MaybeAsync, runMaybeAsync } from '../../base/async/maybe-async.js'
import type { Binary } from '../../codec/bytes.js'
import {
  type KeyRange,
  type LayerCursor,
  type Memtable,
  MemtableCursor,
  RunCursor,
  type ValueCodec,
} from './cursors.js'
import { compareRows } from './page.js'
import { Run } from './run.js'

/** A part of a tree. */
export type Layer<Value> = Memtable<Value> | Run

export interface ScanOptions {
  readonly keepsTombstones?: boolean
  /** The whole range is going to be read. */
  readonly isLong?: boolean
  /** Told of the first row's key, or of none, if the scan has passed any tombstone on its way there. */
  passed?(tombstones: number, key: Binary | undefined): void
}

/**
 * The rows of several layers in order, each key from the newest layer that has it. A row seldom needs a new page, so the
 * step that cannot wait is apart from the one that can:
 *
 *     while (scan.next() || (yield* scan.load())) use(scan.key, scan.value)
 */
export class Scan<Value> {
  /** The cursor that is at the present row. */
  current!: LayerCursor<Value>
  readonly #codec: ValueCodec<Value>
  readonly #options: ScanOptions
  readonly #direction: number
  /** The cursors that are at a row still to come, with the next one last. */
  readonly #ready: LayerCursor<Value>[] = []
  /** The cursors that must step before any row is known to be next. */
  readonly #behind: LayerCursor<Value>[] = []
  #key: Binary | undefined
  #passed = 0
  #hasBegun = false
  /** Only `current` is behind. */
  #isAlone = false

  /** `layers` has the newest first. */
  constructor(layers: readonly Layer<Value>[], codec: ValueCodec<Value>, range: KeyRange, options: ScanOptions = {}) {
    this.#codec = codec
    this.#options = options
    this.#direction = range.isBackward ? -1 : 1
    for (let age = 0; age < layers.length; age++) {
      const layer = layers[age]
      if (!(layer instanceof Run)) {
        if (layer.size > 0) this.#behind.push(new MemtableCursor(layer, age, range))
      } else if (!layer.isBelow(range.from) && (range.to === undefined || range.to > layer.info.least))
        this.#behind.push(new RunCursor(layer, age, range, options.isLong ?? false))
    }
  }

  get key(): Binary {
    this.#key ??= this.current.key()
    return this.#key
  }

  get value(): Value {
    return this.current.value(this.#codec, this.key)
  }

  /** Moves to the next row, if there is one and it is at hand. */
  next(): boolean {
    this.#key = undefined
    // Most rows come from the same layer as the one before.
    if (this.#isAlone && this.current.step()) {
      const { current } = this
      const rival = this.#ready.length > 0 && this.#ready[this.#ready.length - 1]
      if (!current.row.isTombstone && (!rival || compareRows(current.row, rival.row) * this.#direction < 0)) return true
      this.#insert(this.#behind.pop() as LayerCursor<Value>)
    }
    return this.#choose()
  }

  #choose(): boolean {
    const [ready, behind] = [this.#ready, this.#behind]
    this.#isAlone = false
    for (; ; this.#passed++) {
      for (; behind.length > 0; behind.pop()) {
        const cursor = behind[behind.length - 1]
        if (cursor.step()) this.#insert(cursor)
        else if (!cursor.isDone) return false
      }
      const first = ready.pop()
      if (first) {
        this.current = first
        behind.push(first)
        while (ready.length > 0 && compareRows(ready[ready.length - 1].row, first.row) === 0)
          behind.push(ready.pop() as LayerCursor<Value>)
        if (first.row.isTombstone && !this.#options.keepsTombstones) continue
      }
      if (!this.#hasBegun && this.#passed > 0) this.#options.passed?.(this.#passed, first && this.key)
      this.#hasBegun = true
      this.#isAlone = behind.length === 1
      return first !== undefined
    }
  }

  /** After `next` has given false: reads the pages that it lacked, and tells whether there is a next row. */
  *load(): MaybeAsync<boolean> {
    while (this.#behind.length > 0) {
      const reads: unknown[] = []
      try {
        for (const cursor of this.#behind) {
          const loading = runMaybeAsync(cursor.load())
          if (isThenable(loading)) reads.push(loading)
        }
      } finally {
        if (reads.length > 0) yield Promise.all(reads)
      }
      if (this.next()) return true
    }
    return false
  }

  #insert(cursor: LayerCursor<Value>): void {
    const ready = this.#ready
    let at = ready.length
    for (; at > 0; at--) {
      const other = ready[at - 1]
      if ((compareRows(cursor.row, other.row) * this.#direction || cursor.age - other.age) < 0) break
      ready[at] = other
    }
    ready[at] = cursor
  }
}
