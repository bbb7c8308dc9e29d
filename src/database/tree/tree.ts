// The problem: a sorted map that is larger than memory, and whose writes cost the same whether their keys come in order or
// at random. A B+tree that is changed in place rewrites a page for nearly each random key. So this is a log-structured
// merge tree: changes collect in a memtable, which is frozen and written as a run, and runs are merged as they pile up.
//
//   memtable | frozen memtables ... | runs, small to large ...        a key's row in a newer layer hides all older ones
//
// Invariants:
// 1. Only the memtable changes. So a fork shares all other layers, and a run can be read while it is being merged.
// 2. `replace` swaps neighbouring layers for a run with the same rows, so it changes nothing that a reader can see.
// 3. A tombstone is dropped only where no layer is older.
// 4. No key in one of the `#gaps` has a value.
import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { SortedList } from '../../base/containers/sorted-list.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, NO_BINARY } from '../../codec/bytes.js'
import { hashOfKey } from './bloom-filter.js'
import { type KeyRange, type Memtable, type Row, rankIn, type ValueCodec } from './cursors.js'
import { valueIn } from './page.js'
import { Run } from './run.js'
import { type Layer, Scan } from './scan.js'

export interface TreeKind<Value> extends ValueCodec<Value> {
  /** Single keys are looked up, so its runs have Bloom filters. */
  readonly isFiltered: boolean
  /** Queries read it, so it is among what is preloaded. */
  readonly isQueried: boolean
}

/** A range that a scan has found to hold only tombstones. Without these, emptying a queue would take quadratic time. */
interface Gap {
  readonly from: Binary
  readonly to: Binary | undefined
}

const KEPT_GAPS = 8
/** About what a row takes in a memtable besides its key and value. */
const ROW_BYTES = 16

const byKey = (left: Row<unknown>, right: Row<unknown>): number =>
  left.key < right.key ? -1 : Number(left.key !== right.key)

const isWithin = ({ from, to }: Gap, key: Binary): boolean => from <= key && (to === undefined || key < to)

export const EVERY_KEY: KeyRange = { from: NO_BINARY }

/** The least key that is greater than this one. */
export const justAfter = (key: Binary): Binary => `${key}\0` as Binary

/** The least key that is greater than all which start with `prefix`, if there is one. */
export function afterPrefix(prefix: Binary): Binary | undefined {
  let length = prefix.length
  while (prefix.charCodeAt(length - 1) === 0xff) length--
  if (length === 0) return undefined
  return (prefix.slice(0, length - 1) + String.fromCharCode(prefix.charCodeAt(length - 1) + 1)) as Binary
}

export const startingWith = (prefix: Binary): KeyRange => ({ from: prefix, to: afterPrefix(prefix) })

export class Tree<Value> {
  readonly kind: TreeKind<Value>
  /** All layers but the memtable, newest first. */
  layers: readonly Layer<Value>[]
  /** About what the memtable would take as a run. */
  bytes = 0
  #memtable: Memtable<Value> = new SortedList<Row<Value>>(byKey)
  /** Shared with a fork until either gets a row, so that what a scan of one learns also helps the other. */
  #gaps: Gap[] = []
  #sharesGaps = false

  constructor(kind: TreeKind<Value>, layers: readonly Layer<Value>[] = []) {
    this.kind = kind
    this.layers = layers
  }

  get runs(): Run[] {
    return this.layers.filter((layer) => layer instanceof Run)
  }

  /** A copy, which takes little time or memory. */
  fork(): Tree<Value> {
    const fork = new Tree(this.kind, this.layers)
    fork.bytes = this.bytes
    fork.#memtable = this.#memtable.fork()
    fork.#gaps = this.#gaps
    fork.#sharesGaps = true
    this.#sharesGaps = true
    return fork
  }

  /** `valueBytes` is about the size that the value is stored in. */
  put(key: Binary, value: Value, valueBytes: number): void {
    this.#memtable.set({ key, value })
    this.bytes += key.length + valueBytes + ROW_BYTES
    if (!this.#sharesGaps && this.#gaps.length === 0) return
    this.#gaps = this.#gaps.map((gap) => (isWithin(gap, key) ? { from: gap.from, to: key } : gap))
    this.#sharesGaps = false
  }

  delete(key: Binary): void {
    if (this.layers.length === 0) this.#memtable.delete({ key, value: undefined })
    else {
      this.#memtable.set({ key, value: undefined })
      this.bytes += key.length + ROW_BYTES
    }
    if (this.#sharesGaps) this.#gaps = [...this.#gaps]
    this.#sharesGaps = false
  }

  /** Whether the key has been given a value since the last freeze. */
  hasRecent(key: Binary): boolean {
    return this.#memtable.find({ key, value: undefined })?.value !== undefined
  }

  *get(key: Binary): MaybeAsync<Value | undefined> {
    const sought = { key, value: undefined }
    const recent = this.#memtable.find(sought)
    if (recent || this.layers.length === 0) return recent?.value
    const hash = hashOfKey(key)
    // An iterator would double the size of this generator, which is made twice for each new document.
    for (let at = 0, { layers } = this; at < layers.length; at++) {
      const layer = layers[at]
      if (!(layer instanceof Run)) {
        const row = layer.find(sought)
        if (row) return row.value
      } else if (layer.mayHold(key, hash)) {
        const row = yield* layer.find(key, hash)
        if (row) return row.isTombstone ? undefined : this.kind.read(valueIn(row), key)
      }
    }
    return undefined
  }

  /** The tree must not change while the scan is in use. Scan a fork if it may. */
  scan(range: KeyRange): Scan<Value> {
    const { isBackward } = range
    const gaps = this.#gaps
    const isAtEnd = ({ from, to }: Gap): boolean =>
      to === undefined
        ? range.to === undefined || from < range.to
        : range.to !== undefined && from < range.to && range.to <= to
    const known = gaps.find((gap) => (isBackward ? isAtEnd(gap) : isWithin(gap, range.from)))
    const passed = (tombstones: number, key: Binary | undefined): void => {
      if (tombstones < DATABASE.tombstonesPerGap) return
      const from = isBackward && key !== undefined ? justAfter(key) : range.from
      const others = gaps.filter((gap) => gap !== known).slice(0, KEPT_GAPS - 1)
      gaps.splice(0, gaps.length, { from, to: isBackward ? range.to : (key ?? range.to) }, ...others)
    }
    if (known && !isBackward && known.to === undefined) return new Scan([], this.kind, range)
    const rest = known && (isBackward ? { ...range, to: known.from } : { ...range, from: known.to as Binary })
    return new Scan([this.#memtable, ...this.layers], this.kind, rest ?? range, { passed })
  }

  /** About how many rows lie in the range. Tombstones and hidden rows count too. */
  *estimate({ from, to }: KeyRange): MaybeAsync<number> {
    let rows = 0
    for (const layer of [this.#memtable, ...this.layers]) {
      if (!(layer instanceof Run)) rows += rankIn(layer, to) - rankIn(layer, from)
      else rows += (to === undefined ? layer.info.rows : yield* layer.rankOf(to)) - (yield* layer.rankOf(from))
    }
    return Math.max(0, rows)
  }

  /** Makes the memtable a layer that can be written. */
  freeze(): void {
    if (this.#memtable.size > 0) this.layers = [this.#memtable, ...this.layers]
    this.#memtable = new SortedList<Row<Value>>(byKey)
    this.bytes = 0
  }

  /** Does nothing unless `inputs` are neighbours here, and with `areOldest` the last. */
  replace(inputs: readonly Layer<unknown>[], areOldest: boolean, run: Run | undefined): void {
    const { layers } = this
    const start = layers.indexOf(inputs[0] as Layer<Value>)
    if (start < 0 || inputs.some((input, at) => input !== layers[start + at])) return
    if (areOldest && start + inputs.length < layers.length) return
    this.layers = layers.toSpliced(start, inputs.length, ...(run ? [run] : []))
  }
}
