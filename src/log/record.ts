import { type AccessClock, EMPTY_ACCESS_CLOCK } from '../access/access-clock.js'
import { decodeValidAccessOp } from '../access/ops.js'
import type { AccessEntry } from '../access/permissions.js'
import { lowerBound } from '../base/containers/maps-and-lists.js'
import { type Range, sameRanges } from '../base/containers/ranges.js'
import { tooNew } from '../base/errors.js'
import { NO_BYTES } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import type { StoredRecord } from '../storage/storage.js'
import type { EntryMeta } from './entry-index.js'
import { ACCESS, type Entry } from './format/entry.js'
import { decodePack, encodePack, followsDirectly, indexer } from './format/pack.js'
import { type DamageState, readDamage, writeDamage } from './recovery/damage.js'
import type { ValidatedEntry } from './validation/validator.js'

const PACK_RECORD = 1
const DAMAGE_RECORD = 2
const REPLACEMENT_RECORD = 3

/** What a commit that has replaced earlier records tells other processes. */
export interface Replacement {
  /** The size of the log's records after it. */
  readonly bytes: number
  /** The stubs that have got their payloads. */
  readonly filled: readonly Range[]
}

/** The access clock of a record's entries from `offset` on. `kept` belongs to the entry at `offset`, if it revokes. */
interface AccessClockChange {
  readonly offset: number
  readonly accessClock: AccessClock
  readonly kept: AccessClock
}

const FIRST_CLOCK: AccessClockChange = { offset: 0, accessClock: EMPTY_ACCESS_CLOCK, kept: EMPTY_ACCESS_CLOCK }

type RecordFields = Pick<LogRecord, 'start' | 'end' | 'bytes' | 'pack' | 'outside'> &
  Partial<Pick<LogRecord, 'damageState' | 'replacement'>>

/** An entry, as its record and its position. */
export interface EntryRef {
  record: LogRecord
  position: number
}

/** Each distinct parent that lies outside `entries`, in order of first mention. */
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
 * The unit of storage: a pack with its positions in this replica's log, or a record without entries, which holds a
 * `DamageState` or a `Replacement`. Positions number the entries in order of arrival, so parents always have lower positions than their
 * children.
 */
export class LogRecord implements StoredRecord {
  readonly start: number
  readonly end: number
  readonly bytes: Uint8Array
  readonly pack: Uint8Array
  /** The positions of `outsideParents(entries)`. */
  readonly outside: readonly number[]
  readonly damageState: DamageState | undefined
  readonly replacement: Replacement | undefined
  readonly #log: Hash
  readonly #clockChanges: readonly AccessClockChange[]
  #entries: readonly Entry[] | undefined
  #positions: Map<Hash, number> | undefined

  private constructor(log: Hash, fields: RecordFields, clockChanges: readonly AccessClockChange[]) {
    this.#clockChanges = clockChanges
    this.#log = log
    this.start = fields.start
    this.end = fields.end
    this.bytes = fields.bytes
    this.pack = fields.pack
    this.outside = fields.outside
    this.damageState = fields.damageState
    this.replacement = fields.replacement
  }

  static ofValidated(
    log: Hash,
    validEntries: readonly Pick<ValidatedEntry, 'entry' | 'position' | 'accessClock' | 'kept'>[],
    positionOf: (hash: Hash) => number,
  ): LogRecord {
    const start = validEntries[0].position
    const entries = validEntries.map(({ entry }) => entry)
    const clockChanges: AccessClockChange[] = []
    for (const { position, accessClock, kept } of validEntries) {
      if (!sameRanges(accessClock, (clockChanges.at(-1) ?? FIRST_CLOCK).accessClock))
        clockChanges.push({ offset: position - start, accessClock, kept })
    }
    return LogRecord.#of(log, start, entries, outsideParents(entries).map(positionOf), clockChanges)
  }

  /** A record that starts with the entries of `first`, in any form, and may go on with some that build on nothing else. */
  static startingWith(first: LogRecord, entries: readonly Entry[]): LogRecord {
    return LogRecord.#of(first.#log, first.start, entries, first.outside, first.#clockChanges)
  }

  static #of(
    log: Hash,
    start: number,
    entries: readonly Entry[],
    outside: readonly number[],
    clockChanges: readonly AccessClockChange[],
  ): LogRecord {
    const encoded = encodePack(entries)
    const bytes = withChecksum(encoded.length + 16 + (outside.length + clockChanges.length) * 8, (writer) => {
      writer.byte(PACK_RECORD).varint(start).varint(entries.length)
      writer.list(outside, (position) => writer.varint(start - position))
      writer.list(clockChanges, ({ offset, accessClock, kept }) =>
        writer.varint(offset).ranges(accessClock).ranges(kept),
      )
      writer.bytes(encoded)
    })
    const pack = bytes.subarray(bytes.length - encoded.length)
    const record = new LogRecord(log, { start, end: start + entries.length, bytes, pack, outside }, clockChanges)
    record.#entries = entries
    return record
  }

  static ofDamage(log: Hash, start: number, end: number, damageState: DamageState): LogRecord {
    const bytes = withChecksum(64, (writer) => {
      writeDamage(
        writer
          .byte(DAMAGE_RECORD)
          .varint(start)
          .varint(end - start),
        damageState,
      )
    })
    return new LogRecord(log, { start, end, bytes, pack: NO_BYTES, outside: [], damageState }, [])
  }

  static ofReplacement(log: Hash, start: number, replacement: Replacement): LogRecord {
    const bytes = withChecksum(64, (writer) =>
      writer.byte(REPLACEMENT_RECORD).varint(start).varint(1).varint(replacement.bytes).ranges(replacement.filled),
    )
    return LogRecord.parse(log, { end: start + 1, bytes }) as LogRecord
  }

  /** Gives nothing for a damaged record. */
  static parse(log: Hash, { end, bytes }: StoredRecord): LogRecord | undefined {
    const reader = readChecked(bytes)
    if (!reader) return undefined
    const kind = reader.byte()
    if (kind < PACK_RECORD || kind > REPLACEMENT_RECORD) throw tooNew('This store')
    const start = reader.varint()
    if (start + reader.varint() !== end) return undefined
    if (kind !== PACK_RECORD) {
      const note =
        kind === DAMAGE_RECORD
          ? { damageState: readDamage(reader) }
          : { replacement: { bytes: reader.varint(), filled: reader.ranges() } }
      return new LogRecord(log, { start, end, bytes, pack: NO_BYTES, outside: [], ...note }, [])
    }
    const outside = reader.list('parents', Infinity, () => start - reader.varint())
    const readClockChange = (): AccessClockChange => ({
      offset: reader.varint(),
      accessClock: reader.ranges(),
      kept: reader.ranges(),
    })
    const clockChanges = reader.list('access clocks', Infinity, readClockChange)
    return new LogRecord(log, { start, end, bytes, pack: reader.rest(), outside }, clockChanges)
  }

  /** Decoded on first use, since a record that is passed on whole needs no decoding. */
  get entries(): readonly Entry[] {
    this.#entries ??= this.pack.length === 0 ? [] : decodePack(this.#log, this.pack)
    return this.#entries
  }

  entryAt(position: number): Entry {
    return this.entries[position - this.start]
  }

  accessClockAt(position: number): AccessClock {
    return this.#clockChangeAt(position).accessClock
  }

  metaAt(position: number): EntryMeta {
    const { depth, time } = this.entryAt(position)
    return { position, depth, time, accessClock: this.accessClockAt(position) }
  }

  /** The record's access entries, as copies, so that keeping them does not keep the record in memory. */
  accessEntries(): AccessEntry[] {
    const found: AccessEntry[] = []
    for (let position = this.start; position < this.start + this.entries.length; position++) {
      const { kind, hash, writer, time, payload } = this.entryAt(position)
      if (kind !== ACCESS) continue
      const { accessClock, kept } = this.#clockChangeAt(position)
      found.push({
        hash,
        writer,
        time,
        position,
        accessClock,
        kept,
        accessOp: decodeValidAccessOp(payload),
      })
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

  #clockChangeAt(position: number): AccessClockChange {
    const clockChanges = this.#clockChanges
    if (clockChanges.length === 0) return FIRST_CLOCK
    return (
      clockChanges[
        lowerBound(clockChanges.length, (index) => clockChanges[index].offset > position - this.start) - 1
      ] ?? FIRST_CLOCK
    )
  }
}
