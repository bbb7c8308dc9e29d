// Ways to walk through a stored log: by position, along ranges of positions, and from heads down to their ancestors.
import { lowerBound } from '../base/containers/maps-and-lists.js'
import { MaxHeap } from '../base/containers/max-heap.js'
import { clipped, type Range, rangeFrom } from '../base/containers/ranges.js'
import { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import { type Entry, orderKey } from './format/entry.js'
import type { Log } from './log.js'
import type { LogStore, ReadOptions } from './log-store.js'
import type { LogRecord } from './record.js'

/** An entry, as its record and its position. */
export interface EntryRef {
  record: LogRecord
  position: number
}

const KEPT_PAGES = 8
const READ_AHEAD_BYTES = 32 * 1024

/** Finds records by position, for walks through the log. */
export class Cursor {
  readonly #log: Log
  readonly #pages: (readonly LogRecord[])[]

  constructor(log: Log, atHand: readonly LogRecord[] = []) {
    this.#log = log
    this.#pages = [atHand]
  }

  /** Gives nothing where the entry is lost. Small records are read ahead in the direction of the walk. */
  async find(position: number, direction: 'up' | 'down' = 'down'): Promise<LogRecord | undefined> {
    for (const page of this.#pages) {
      const record = page[lowerBound(page.length, (index) => page[index].end > position)]
      if (record && record.start <= position) return record
    }
    const maxBytes = direction === 'up' ? READ_AHEAD_BYTES : 1
    const { records } = await this.#log.read(position, { visible: true, maxBytes })
    const [record] = records
    if (!record || record.start > position) return undefined
    const readBack = direction === 'down' && record.bytes.length < READ_AHEAD_BYTES / 4
    const below = readBack ? (await this.#log.readBack(record.start, READ_AHEAD_BYTES)).records : []
    this.#pages.unshift([...below, ...records])
    this.#pages.length = Math.min(this.#pages.length, KEPT_PAGES)
    return record
  }
}

/** The entries at these positions, in the order in which they were stored. */
export async function* entriesIn(
  source: Pick<LogStore, 'read'>,
  ranges: readonly Range[],
  options?: ReadOptions,
): AsyncGenerator<EntryRef & { entry: Entry }> {
  for (let reached = 0, range = ranges.at(0); range; range = rangeFrom(ranges, reached)) {
    const page = await source.read(Math.max(range.from, reached), options)
    for (const record of page.records) {
      for (const { from, to } of clipped(ranges, record.start, record.start + record.entries.length)) {
        for (let position = from; position < to; position++) yield { record, position, entry: record.entryAt(position) }
      }
    }
    reached = page.next
  }
}

/** The given heads and all their ancestors, from the last in log order to the first. */
export async function* newestFirst(log: Log, heads: readonly Hash[]): AsyncGenerator<EntryRef> {
  const cursor = new Cursor(log)
  const frontier = new MaxHeap<EntryRef & { key: string }>()
  const queued = new Set<number>()
  const reach = async (position: number | undefined): Promise<void> => {
    if (position !== undefined && queued.has(position)) return
    const record = position === undefined ? undefined : await cursor.find(position)
    if (position === undefined || !record) throw log.damage ?? new PlaitError('NOT_FOUND', 'An entry is not in the log')
    queued.add(position)
    frontier.push({ record, position, key: orderKey(record.entryAt(position)) })
  }
  for (const meta of await log.locate(heads)) await reach(meta?.position)
  // Every child sorts after its parents, so an entry that has left the frontier is never reached again.
  for (let ref = frontier.pop(); ref; ref = frontier.pop()) {
    queued.delete(ref.position)
    yield ref
    for (const parent of ref.record.parentsAt(ref.position)) await reach(parent)
  }
}
