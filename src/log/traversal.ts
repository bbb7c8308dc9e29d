// Ways to walk through a stored log: along ranges of positions, and from heads down to their ancestors.
import { MaxHeap } from '../base/containers/max-heap.js'
import { clipped, type Range, rangeFrom } from '../base/containers/ranges.js'
import { PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import { Cursor } from './cursor.js'
import { type Entry, orderKey } from './format/entry.js'
import type { LogStore, ReadOptions } from './log-store.js'
import type { EntryRef } from './record.js'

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
export async function* newestFirst(
  log: Pick<LogStore, 'read' | 'readBack' | 'locate'> & { damage: PlaitError | undefined },
  heads: readonly Hash[],
): AsyncGenerator<EntryRef> {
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
