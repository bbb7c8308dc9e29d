import { lowerBound } from '../base/containers/maps-and-lists.js'
import type { LogStore } from './log-store.js'
import type { LogRecord } from './record.js'

/** A `Log` or a `LogStore`. */
type Source = Pick<LogStore, 'read' | 'readBack'>

const KEPT_PAGES = 8
const READ_AHEAD_BYTES = 32 * 1024

/** Finds records by position, for walks through the log. */
export class Cursor {
  readonly #log: Source
  readonly #pages: (readonly LogRecord[])[]

  constructor(log: Source, atHand: readonly LogRecord[] = []) {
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
