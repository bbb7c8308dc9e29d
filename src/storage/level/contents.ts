// What the rows and the journals of layout 1 mean. The first byte of a key names its table:
//
//   DROPPING  prefix         nothing   The log's records and index are being deleted.
//   INDEX     prefix, key    value
//   MANIFEST  name           manifest  Or a small value, under a name with a hyphen.
//   RECORD    prefix, end    record
//   STATE     prefix         state
//   UNDOING   name           how the log stood before an import that has not finished
//   "journal"                the number of the last journal whose commits are all in the tables
//
// A prefix is a hash of the log's name. On opening, that layout finished the drops, then moved the journals into the
// tables, and then undid the imports. `Contents` gives what would be there after that, and changes nothing.
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { backend } from '#crypto'
import { type Binary, ByteReader, plainBytes, toBinary } from '../../codec/bytes.js'
import { cidToHash, hashToCid } from '../../codec/cid.js'
import { NAME_HASH_BYTES, nameHashOf, standInName } from '../sqlite/stand-in-names.js'
import type { IndexRow, StoredRecord } from '../storage.js'
import { JOURNAL_NAME, readJournal } from './journal.js'
import type { Row, Source } from './source.js'

const [DROPPING, INDEX, MANIFEST, RECORD, STATE, UNDOING] = [1, 2, 3, 4, 5, 6]
const JOURNAL_KEY = 'journal'
const PREFIX_END = 1 + NAME_HASH_BYTES
const END_BYTES = 7
/** Damage can have made an end any number, and a log must be able to go on after it. */
export const MOST_END = 2 ** 52

/** A part of one log. Its records follow those of the log's earlier pieces. No key of its index comes twice. */
export interface Piece {
  log: string
  manifest?: Uint8Array
  records: StoredRecord[]
  index: IndexRow[]
  state?: Uint8Array
}

interface OldLog {
  name: string | undefined
  /** The end of the last record that was given. */
  end: number
  isDropping?: boolean
  undo?: { hasManifest: boolean; end: number; state: Uint8Array }
  journal?: { records: StoredRecord[]; index: Map<Binary, IndexRow>; state?: Uint8Array }
}

const textOf = (bytes: Uint8Array): string => Buffer.from(bytes).toString()

/** Reads the first field of a value, and gives nothing if that is damaged. */
export function firstNumber(bytes: Uint8Array): number | undefined {
  try {
    return new ByteReader(bytes).varint()
  } catch {
    return undefined
  }
}

export class Contents {
  /** The journals that have a torn or damaged frame. */
  readonly brokenJournals: string[] = []
  /** The logs whose unfinished imports are left out. */
  readonly undone: string[] = []
  /** Set once a row was met that has no place in any log, or a log whose name is lost. */
  hasStrayRows = false
  readonly #source: Source
  readonly #logs = new Map<Binary, OldLog>()

  constructor(source: Source) {
    this.#source = source
  }

  /** Call it first. `snapshots` are the names of the snapshot files, which can tell the name of a log. */
  async load(directory: string, files: readonly string[], snapshots: readonly string[]): Promise<void> {
    for (const name of snapshots) this.#named(name)
    for await (const [key] of this.#table(DROPPING)) this.#logAt(key).isDropping = true
    for await (const [key, manifest] of this.#table(MANIFEST)) {
      const name = textOf(key.subarray(1))
      this.#named(name)
      // A small value is named after its log, and a log after its manifest.
      this.#named(name.includes('-') ? name.slice(name.indexOf('-') + 1) : hashToCid(backend.sha256(manifest)))
    }
    for await (const [key, value] of this.#table(UNDOING)) this.#noteUndo(textOf(key.subarray(1)), value)
    let moved = 0
    for await (const [key, value] of this.#table(JOURNAL_KEY.charCodeAt(0))) {
      if (textOf(key) === JOURNAL_KEY) moved = Number(textOf(value)) || 0
    }
    const journals = files.flatMap((name) => {
      const [, number, marker] = JOURNAL_NAME.exec(name) ?? []
      return Number(number) > moved ? [{ name, number: Number(number), marker: Buffer.from(marker, 'hex') }] : []
    })
    for (const { name, marker } of journals.sort((left, right) => left.number - right.number)) {
      const { commits, isWhole } = readJournal(await readFile(join(directory, name)), marker)
      if (!isWhole) this.brokenJournals.push(name)
      for (const { log, records, index, state } of commits) {
        const old = this.#named(log)
        old.journal ??= { records: [], index: new Map() }
        for (const record of records) old.journal.records.push(record)
        for (const row of index) old.journal.index.set(toBinary(row.key), row)
        old.journal.state = state ?? old.journal.state
      }
    }
  }

  /** Everything that the logs hold. `onProgress` hears how many bytes of the files have been read. */
  async *pieces(onProgress: (bytes: number) => void): AsyncGenerator<Piece> {
    for await (const rows of this.#source.rows(0, 0xff)) {
      const pieces = new Map<OldLog, Piece>()
      for (const [key, value] of rows) this.#take(plainBytes(key), plainBytes(value), pieces)
      yield* pieces.values()
      onProgress(await this.#source.bytesBefore(rows[rows.length - 1][0]))
    }
    for (const log of this.#logs.values()) {
      const { name, journal, undo } = log
      if (name === undefined || !(journal || undo)) continue
      const records = journal?.records.filter(({ end }) => this.#takesRecord(log, end)) ?? []
      const index = [...(journal?.index.values() ?? [])].filter(({ value }) => !isUndone(log, value))
      const state = undo ? (undo.state.length > 0 ? undo.state : undefined) : journal?.state
      if (records.length > 0 || index.length > 0 || state) yield { log: name, records, index, state }
    }
  }

  #take(key: Uint8Array, value: Uint8Array, pieces: Map<OldLog, Piece>): void {
    const table = key[0]
    const pieceOf = (log: OldLog): Piece => {
      this.hasStrayRows ||= log.name === undefined
      const piece = pieces.get(log) ?? { log: log.name ?? standInName(prefixIn(key)), records: [], index: [] }
      pieces.set(log, piece)
      return piece
    }
    if (table === INDEX && key.length > PREFIX_END) {
      const [log, row] = [this.#logAt(key), { key: key.subarray(PREFIX_END), value }]
      if (log.isDropping || isUndone(log, value) || log.journal?.index.has(toBinary(row.key))) return
      pieceOf(log).index.push(row)
    } else if (table === RECORD && key.length === PREFIX_END + END_BYTES) {
      const [log, end] = [this.#logAt(key), new ByteReader(key.subarray(PREFIX_END)).uint(END_BYTES)]
      if (!log.isDropping && this.#takesRecord(log, end)) pieceOf(log).records.push({ end, bytes: value })
    } else if (table === STATE && key.length === PREFIX_END) {
      const log = this.#logAt(key)
      if (!log.undo && !log.journal?.state) pieceOf(log).state = value
    } else if (table === MANIFEST) {
      const log = this.#named(textOf(key.subarray(1)))
      if (log.undo?.hasManifest !== false) pieceOf(log).manifest = value
      this.hasStrayRows ||= !log.name?.includes('-') && cidToHash(log.name as string) === undefined
    } else if (table !== DROPPING && table !== UNDOING && textOf(key) !== JOURNAL_KEY) this.hasStrayRows = true
  }

  #takesRecord(log: OldLog, end: number): boolean {
    if (log.undo && end > log.undo.end) return false
    const fits = end > log.end && end < MOST_END
    if (fits) log.end = end
    else this.hasStrayRows = true
    return fits
  }

  #noteUndo(name: string, value: Uint8Array): void {
    const reader = new ByteReader(value)
    if (firstNumber(value.subarray(1)) === undefined) this.hasStrayRows = true
    else {
      this.#named(name).undo = { hasManifest: reader.byte() !== 0, end: reader.varint(), state: reader.rest() }
      this.undone.push(name)
    }
  }

  async *#table(table: number): AsyncGenerator<Row> {
    for await (const rows of this.#source.rows(table, table)) yield* rows
  }

  #logAt(key: Uint8Array): OldLog {
    return this.#logOf(prefixIn(key))
  }

  #named(name: string): OldLog {
    return Object.assign(this.#logOf(nameHashOf(name)), { name })
  }

  #logOf(prefix: Binary): OldLog {
    const log = this.#logs.get(prefix) ?? { name: undefined, end: 0 }
    this.#logs.set(prefix, log)
    return log
  }
}

const prefixIn = (key: Uint8Array): Binary => toBinary(key.subarray(1, PREFIX_END))

/** The value of an index row starts with its entry's position. */
const isUndone = ({ undo }: OldLog, value: Uint8Array): boolean =>
  undo !== undefined && (firstNumber(value) ?? 0) >= undo.end
