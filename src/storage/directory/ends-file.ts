import { closeSync, constants, fstatSync, openSync, readSync, writeSync } from 'node:fs'
import type { ByteReader, ByteWriter } from '../../codec/bytes.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import type { EndNotes, LogEnd } from '../sqlite/catalog.js'
import { CATALOG, FIRST_LOG } from '../sqlite/log-rows.js'
import { decodeRow, encodeRow } from '../sqlite/rows.js'

/** Room for any name that PlaitDB gives a log. One with a longer name has no note. */
const NOTE_BYTES = 128

/**
 * The notes of the logs' ends, as one file with a place for each id. Each note is its length, a checksum and its fields.
 * The file is never flushed, and a note that is damaged or cannot be written is simply missing.
 */
export class EndsFile implements EndNotes {
  readonly #descriptor: number
  readonly #note = new Uint8Array(NOTE_BYTES)

  constructor(path: string) {
    this.#descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600)
  }

  lastSerial(): number {
    return this.#read(CATALOG)?.varint() ?? 0
  }

  *all(): Generator<[number, LogEnd]> {
    const { size } = fstatSync(this.#descriptor)
    for (let id = FIRST_LOG; id * NOTE_BYTES < size; id++) {
      const end = this.get(id)
      if (end) yield [id, end]
    }
  }

  get(id: number): LogEnd | undefined {
    const reader = this.#read(id)
    return (
      reader && {
        serial: reader.varint(),
        hasManifest: reader.byte() === 1,
        hasUndo: reader.byte() === 1,
        end: reader.varint(),
        newest: reader.block('a hash', NOTE_BYTES),
        name: decodeText(reader.rest()) || undefined,
      }
    )
  }

  set(id: number, { serial, hasManifest, hasUndo, end, newest, name = '' }: LogEnd, isNew: boolean): void {
    this.#write(id, (writer) =>
      writer
        .varint(serial)
        .byte(Number(hasManifest))
        .byte(Number(hasUndo))
        .varint(end)
        .block(newest)
        .bytes(encodeText(name)),
    )
    if (isNew && serial > this.lastSerial()) this.#write(CATALOG, (writer) => writer.varint(serial))
  }

  close(): void {
    closeSync(this.#descriptor)
  }

  #read(id: number): ByteReader | undefined {
    const note = this.#note
    note.fill(0, readSync(this.#descriptor, note, 0, NOTE_BYTES, id * NOTE_BYTES))
    return decodeRow({ space: id, slot: 0, data: note.slice(1, 1 + note[0]) })
  }

  #write(id: number, write: (writer: ByteWriter) => void): void {
    const note = this.#note.fill(0)
    const data = encodeRow(id, 0, write)
    if (data.length < NOTE_BYTES) note.fill(data.length, 0, 1).set(data, 1)
    try {
      writeSync(this.#descriptor, note, 0, NOTE_BYTES, id * NOTE_BYTES)
    } catch {
      // The commit has succeeded, and the earlier note is still true of it.
    }
  }
}
