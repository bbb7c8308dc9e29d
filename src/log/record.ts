import { type Horizon, NO_HORIZON } from '../access/access-clock.js'
import { type Act, decodeAct } from '../access/ops.js'
import type { AccessEntry } from '../access/permissions.js'
import { firstPassing } from '../base/containers/maps-and-lists.js'
import { sameRanges } from '../base/containers/ranges.js'
import { tooNew } from '../base/errors.js'
import { NO_BYTES } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { readRanges, writeRanges } from '../codec/range-list.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import type { StoredRecord } from '../storage/storage.js'
import type { Place } from './entry-index.js'
import { ACCESS, type Entry } from './format/entry.js'
import { decodePack, encodePack, followsDirectly, indexer } from './format/pack.js'
import { readWounds, type Wounds, writeWounds } from './recovery/damage.js'
import type { Step } from './validation/validator.js'

const PACK_RECORD = 1
const WOUNDS_RECORD = 2

/** From this entry of a record on, the horizon is another. `kept` belongs to that entry, if it is a revocation. */
interface Turn {
  readonly offset: number
  readonly horizon: Horizon
  readonly kept: Horizon
}

const FIRST_TURN: Turn = { offset: 0, horizon: NO_HORIZON, kept: NO_HORIZON }

type RecordFields = Pick<LogRecord, 'start' | 'end' | 'bytes' | 'pack' | 'outside' | 'wounds'>

/** Each distinct parent that lies outside a run of entries, in order of first mention. */
export function outsideParents(entries: readonly Entry[]): Hash[] {
  const outside = new Set<Hash>()
  const indexOf = indexer(entries)
  for (let index = 0; index < entries.length; index++) {
    if (index > 0 && followsDirectly(entries[index], entries[index - 1])) continue
    for (const parent of entries[index].parents) if (index === 0 || indexOf(parent) === undefined) outside.add(parent)
  }
  return [...outside]
}

/**
 * A pack at its place in this replica's copy of the log, or a note of wounds. An entry's position is its ordinal
 * in the order of arrival, so parents always have lower positions than their children.
 */
export class LogRecord implements StoredRecord {
  readonly start: number
  readonly end: number
  readonly bytes: Uint8Array
  readonly pack: Uint8Array
  /** The positions of `outsideParents(entries)`. */
  readonly outside: readonly number[]
  readonly wounds: Wounds | undefined
  readonly #log: Hash
  readonly #turns: readonly Turn[]
  #entries: readonly Entry[] | undefined
  #positions: Map<Hash, number> | undefined

  private constructor(log: Hash, fields: RecordFields, turns: readonly Turn[]) {
    this.#turns = turns
    this.#log = log
    this.start = fields.start
    this.end = fields.end
    this.bytes = fields.bytes
    this.pack = fields.pack
    this.outside = fields.outside
    this.wounds = fields.wounds
  }

  static ofSteps(log: Hash, steps: readonly Step[], positionOf: (hash: Hash) => number): LogRecord {
    const start = steps[0].position
    const entries = steps.map(({ entry }) => entry)
    const turns: Turn[] = []
    for (const { position, horizon, kept } of steps) {
      if (!sameRanges(horizon, (turns.at(-1) ?? FIRST_TURN).horizon))
        turns.push({ offset: position - start, horizon, kept })
    }
    return LogRecord.#of(log, start, entries, outsideParents(entries).map(positionOf), turns)
  }

  /** A record that starts as `first` does, and goes on with entries that build on nothing else. */
  static startingWith(first: LogRecord, entries: readonly Entry[]): LogRecord {
    return LogRecord.#of(first.#log, first.start, entries, first.outside, first.#turns)
  }

  static #of(
    log: Hash,
    start: number,
    entries: readonly Entry[],
    outside: readonly number[],
    turns: readonly Turn[],
  ): LogRecord {
    const encoded = encodePack(entries)
    const bytes = withChecksum(encoded.length + 16 + (outside.length + turns.length) * 8, (writer) => {
      writer.byte(PACK_RECORD).varint(start).varint(entries.length)
      writer.list(outside, (position) => writer.varint(start - position))
      writer.list(turns, ({ offset, horizon, kept }) => writeRanges(writeRanges(writer.varint(offset), horizon), kept))
      writer.bytes(encoded)
    })
    const pack = bytes.subarray(bytes.length - encoded.length)
    const record = new LogRecord(
      log,
      { start, end: start + entries.length, bytes, pack, outside, wounds: undefined },
      turns,
    )
    record.#entries = entries
    return record
  }

  static ofWounds(log: Hash, start: number, end: number, wounds: Wounds): LogRecord {
    const bytes = withChecksum(64, (writer) => {
      writeWounds(
        writer
          .byte(WOUNDS_RECORD)
          .varint(start)
          .varint(end - start),
        wounds,
      )
    })
    return new LogRecord(log, { start, end, bytes, pack: NO_BYTES, outside: [], wounds }, [])
  }

  /** Gives nothing for a damaged record. */
  static parse(log: Hash, { end, bytes }: StoredRecord): LogRecord | undefined {
    const reader = readChecked(bytes)
    if (!reader) return undefined
    const kind = reader.byte()
    if (kind !== PACK_RECORD && kind !== WOUNDS_RECORD) {
      throw tooNew('This store')
    }
    const start = reader.varint()
    if (start + reader.varint() !== end) return undefined
    const wounds = kind === WOUNDS_RECORD ? readWounds(reader) : undefined
    const outside = wounds ? [] : reader.list('parents', Infinity, () => start - reader.varint())
    const readTurn = (): Turn => ({ offset: reader.varint(), horizon: readRanges(reader), kept: readRanges(reader) })
    const turns = wounds ? [] : reader.list('horizons', Infinity, readTurn)
    return new LogRecord(log, { start, end, bytes, pack: reader.rest(), outside, wounds }, turns)
  }

  /** Decoded on first use, since a record that is passed on whole needs no decoding. */
  get entries(): readonly Entry[] {
    this.#entries ??= this.wounds ? [] : decodePack(this.#log, this.pack)
    return this.#entries
  }

  entryAt(position: number): Entry {
    return this.entries[position - this.start]
  }

  horizonAt(position: number): Horizon {
    return this.#turnAt(position).horizon
  }

  placeAt(position: number): Place {
    const { depth, time } = this.entryAt(position)
    return { position, depth, time, horizon: this.horizonAt(position) }
  }

  /** Copies, which do not hold the record in memory. */
  accessEntries(): AccessEntry[] {
    const found: AccessEntry[] = []
    for (let position = this.start; position < this.start + this.entries.length; position++) {
      const { kind, hash, writer, time, payload } = this.entryAt(position)
      if (kind !== ACCESS) continue
      const { horizon, kept } = this.#turnAt(position)
      found.push({ hash, writer, time, position, horizon, kept, act: decodeAct(new Uint8Array(payload)) as Act })
    }
    return found
  }

  parentsAt(position: number): number[] {
    const entry = this.entryAt(position)
    if (position > this.start && followsDirectly(entry, this.entryAt(position - 1))) return [position - 1]
    if (position === this.start) return this.outside.slice(0, entry.parents.length)
    this.#positions ??= new Map([
      ...outsideParents(this.entries).map((hash, index) => [hash, this.outside[index]] as const),
      ...this.entries.map(({ hash }, index) => [hash, this.start + index] as const),
    ])
    return entry.parents.map((parent) => this.#positions?.get(parent) as number)
  }

  #turnAt(position: number): Turn {
    const turns = this.#turns
    if (turns.length === 0) return FIRST_TURN
    return turns[firstPassing(turns.length, (index) => turns[index].offset > position - this.start) - 1] ?? FIRST_TURN
  }
}
