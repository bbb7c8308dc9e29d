import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { DATABASE } from '../../base/limits.js'
import { type Binary, NO_BINARY, toBinary } from '../../codec/bytes.js'
import { addToFilter, hashOfRow, newFilter } from './bloom-filter.js'
import { emptyRow, Page, PageWriter, type RowPlace } from './page.js'
import type { Pages } from './pages.js'
import { Run, type RunInfo } from './run.js'
import { type Layer, Scan } from './scan.js'
import { EVERY_KEY, type TreeKind } from './tree.js'

/** How much of a run's least and greatest key its root holds. */
const BOUND_BYTES = 64

const keyOf = ({ bytes, keyStart, keyEnd }: RowPlace, most = Infinity): Binary =>
  toBinary(bytes.subarray(keyStart, Math.min(keyEnd, keyStart + most)))

/** The shortest start of a row's key that is greater than `earlier`. */
function separator(earlier: Binary, row: RowPlace): Binary {
  let shared = 0
  while (earlier.charCodeAt(shared) === row.bytes[row.keyStart + shared]) shared++
  return keyOf(row, shared + 1)
}

/** One level of branches. It waits in memory until the leaves are written, and is about a hundredth of their size. */
class Branches {
  readonly #pageBytes: number
  readonly #writer: PageWriter
  readonly #pages: Uint8Array[] = []
  #children = 0
  #above: Branches | undefined

  constructor(pageBytes: number) {
    this.#pageBytes = pageBytes
    this.#writer = new PageWriter(pageBytes)
  }

  add(key: Binary): void {
    const writer = this.#writer
    if (writer.count > 1 && writer.length >= this.#pageBytes) {
      this.#pages.push(writer.finish().slice())
      if (!this.#above) {
        this.#above = new Branches(this.#pageBytes)
        this.#above.add(NO_BINARY)
      }
      this.#above.add(key)
    }
    writer
      .startRow(key.length, false)
      .binary(key)
      .varint(this.#children++)
  }

  /** The pages of this level, and of each above it. A single child needs none. */
  finish(): Uint8Array[][] {
    return this.#children < 2 ? [] : [[...this.#pages, this.#writer.finish()], ...(this.#above?.finish() ?? [])]
  }
}

/** Neighbouring layers of a tree that are to become one run. */
export interface Merge<Value = unknown> {
  readonly kind: TreeKind<Value>
  readonly inputs: readonly Layer<Value>[]
  /** No layer is older, so tombstones can go. */
  readonly areOldest: boolean
}

/** Writes one run in steps, between which other work runs. */
export class RunWriter<Value> {
  readonly identity: Pick<RunInfo, 'id' | 'secret'>
  readonly #pages: Pages
  readonly #merge: Merge<Value>
  readonly #onStep: () => unknown
  /** What a flush writes has just been used, so it goes in the cache. */
  readonly #plain: Page[] | undefined
  readonly #kept: Uint8Array[] | undefined
  #unwritten: Uint8Array[] = []
  #count = 0
  #bytes = 0
  #bytesWritten = 0

  /** `onStep` is awaited between steps, and ends the work by throwing. */
  constructor(pages: Pages, merge: Merge<Value>, onStep: () => unknown) {
    this.identity = pages.newRun()
    this.#pages = pages
    this.#merge = merge
    this.#onStep = onStep
    this.#plain = merge.inputs[0] instanceof Run ? undefined : []
    this.#kept = pages.options.preloads && merge.kind.isQueried ? [] : undefined
  }

  /** Gives nothing if no row is left. */
  async write(): Promise<Run | undefined> {
    const { kind, inputs, areOldest } = this.#merge
    const { pageBytes } = this.#pages.store
    const mostRows = inputs.reduce((total, layer) => total + (layer instanceof Run ? layer.info.rows : layer.size), 0)
    const filter = kind.isFiltered ? newFilter(mostRows, pageBytes) : []
    const scan = new Scan(inputs, kind, EVERY_KEY, { keepsTombstones: true, isLong: true })
    const [leaves, branches] = [new PageWriter(2 * pageBytes), new Branches(pageBytes)]
    let [rows, tombstones, least, greatest, dropped] = [0, 0, NO_BINARY, NO_BINARY, 0]
    const endLeaf = (): void => {
      const leaf = leaves.finish()
      const page = new Page(leaf)
      greatest = keyOf(page.locate(page.count - 1, emptyRow(leaf)))
      this.#add(leaf)
    }
    while (scan.next() || (await runMaybeAsync(scan.load()))) {
      const { row } = scan.current
      if (row.isTombstone && areOldest) {
        if (++dropped % DATABASE.documentsPerStep === 0) await this.#step().then(nextTurn)
        continue
      }
      if (leaves.count === 0) branches.add(rows === 0 ? NO_BINARY : separator(greatest, row))
      if (rows++ === 0) least = keyOf(row, BOUND_BYTES)
      if (row.isTombstone) tombstones++
      if (filter.length > 0) addToFilter(filter, hashOfRow(row))
      scan.current.copyTo(leaves.startRow(row.keyEnd - row.keyStart, row.isTombstone), kind)
      if (leaves.length < pageBytes) continue
      endLeaf()
      if (this.#bytes - this.#bytesWritten >= DATABASE.writeStepBytes) await this.#step()
    }
    if (rows === 0) return undefined
    if (leaves.count > 0) endLeaf()
    const above = branches.finish()
    const levels = [this.#count, ...above.map(({ length }) => length)]
    for (const page of above.flat()) await this.#addInStep(page)
    const filterPages = levels[0] > 1 ? filter.length : 0
    for (const bits of filter.slice(0, filterPages)) {
      leaves.startRow(0, false).bytes(bits)
      await this.#addInStep(leaves.finish())
    }
    await this.#step()
    const bounds = { least, greatest: greatest.slice(0, BOUND_BYTES) }
    const run = this.#pages.runOf({
      ...this.identity,
      ...bounds,
      rows,
      tombstones,
      levels,
      filterPages,
      bytes: this.#bytes,
    })
    run.stored = this.#kept
    for (const [number, page] of this.#plain?.entries() ?? []) this.#pages.cache.add(run, number, page)
    return run
  }

  #add(plain: Uint8Array): void {
    const { cipher, cacheBytes } = this.#pages.options
    const stored = this.#pages.wrap(this.identity.secret, this.#count++, plain)
    this.#unwritten.push(stored)
    this.#kept?.push(stored)
    this.#bytes += plain.length
    if (this.#plain && this.#bytes < cacheBytes / 2)
      this.#plain.push(new Page(cipher ? plain.slice() : stored.subarray(stored.length - plain.length)))
  }

  async #addInStep(plain: Uint8Array): Promise<void> {
    this.#add(plain)
    if (this.#bytes - this.#bytesWritten >= DATABASE.writeStepBytes) await this.#step()
  }

  async #step(): Promise<void> {
    const pages = this.#unwritten
    await this.#onStep()
    this.#unwritten = []
    this.#bytesWritten = this.#bytes
    await this.#pages.write(this.identity.id, this.#count - pages.length, pages)
  }
}
