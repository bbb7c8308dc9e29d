import { hasCode, PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import { type Range, rangeAt } from '../log/ranges.js'
import type { LogRecord } from '../log/record.js'
import type { Operation } from './operation.js'
import { type OperationReader, type Reading, senseless } from './operation-reader.js'
import type { View } from './view.js'

/** Collects what applying some records did. A list is set only if someone wants it. */
export interface Effects {
  changes?: unknown[]
  operations?: Operation[]
  faults?: PlaitError[]
}

/** A view, and how far into the log it has come. */
export class Projection<V extends View> {
  readonly view: V
  position = 0
  readonly #reader: OperationReader
  readonly #stranded: readonly Range[]
  /** A stranded entry is stored again when its parents return, and must not count twice. */
  readonly #seenStranded = new Set<Hash>()

  constructor(log: Log, reader: OperationReader, view: V) {
    this.view = view
    this.#reader = reader
    this.#stranded = log.state.wounds.stranded
  }

  /** Applies a record up to `end`. Returns a promise only if it has to read staged parts. */
  apply(record: LogRecord, effects: Effects, end = record.end): Promise<void> | undefined {
    const stop = Math.min(end, record.start + record.entries.length)
    for (let position = Math.max(this.position, record.start); position < stop; position++) {
      const reading = this.#reader.read({ record, position })
      if (reading instanceof Promise) {
        return reading.then((whole) => {
          this.#take(whole, position, effects)
          return this.apply(record, effects, end)
        })
      }
      this.#take(reading, position, effects)
    }
    this.position = Math.min(end, record.end)
    return undefined
  }

  #take(reading: Reading, position: number, effects: Effects): void {
    if (reading instanceof PlaitError) effects.faults?.push(reading)
    else if (reading && this.#isNew(reading.header.hash, position)) {
      try {
        this.view.apply(reading, effects.changes)
        effects.operations?.push(reading)
      } catch (error) {
        // Skipping an operation that other peers apply would split the replicas.
        if (hasCode(error, 'TOO_LARGE')) throw error
        effects.faults?.push(senseless(reading.header, error))
      }
    }
    this.position = position + 1
  }

  #isNew(hash: Hash, position: number): boolean {
    if (this.#stranded.length === 0) return true
    if (this.#seenStranded.has(hash)) return false
    if (rangeAt(this.#stranded, position)) this.#seenStranded.add(hash)
    return true
  }
}
