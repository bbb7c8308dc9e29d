// Small commits are appended to a file and move to LevelDB in bulk. A write to LevelDB crosses to another thread and
// back, which costs twenty times what the append does.
import { randomBytes } from 'node:crypto'
import { closeSync, fdatasync, ftruncateSync, openSync, writeSync } from 'node:fs'
import { readdir, readFile, rm } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { crc32 } from 'node:zlib'
import { ignore } from '../../base/async/waiting.js'
import { ByteWriter, NO_BYTES, plainBytes } from '../../codec/bytes.js'
import { ValueReader } from '../../codec/value-decoder.js'
import { writeValue } from '../../codec/value-encoder.js'
import { flushDirectory } from '../files/files.js'
import type { Commit } from '../storage.js'

/** A number, and the random marker that starts each frame. No user's value can hold that, so none can pass for a frame. */
const NAME = /^journal-(\d+)-([0-9a-f]{16})$/
const MARKER_BYTES = 8
const WORD_BYTES = 4
const HEAD_BYTES = MARKER_BYTES + WORD_BYTES

const flushFile = promisify(fdatasync)

export interface Append {
  log: string
  commit: Commit
}

/** A little more than a commit takes in a journal. */
export function sizeOf({ log, commit: { records, index, state } }: Append): number {
  let size = 24 + log.length + (state?.length ?? 0)
  for (const { bytes } of records) size += 12 + bytes.length
  for (const { key, value } of index) size += 2 + key.length + value.length
  return size
}

function writeAppend(writer: ByteWriter, { log, commit: { after, records, index, state } }: Append): void {
  writeValue(writer, log, 'log')
  writer.varint(after)
  writer.list(records, ({ end, bytes }) => writer.varint(end).block(bytes))
  writer.list(index, ({ key, value }) => writer.block(key).block(value))
  writer.byte(Number(state !== undefined)).block(state ?? NO_BYTES)
}

function readAppend(reader: ValueReader): Append {
  const block = (): Uint8Array => reader.block('a part of a commit', Infinity)
  const [log, after] = [reader.text(), reader.varint()]
  const records = reader.list('records', Infinity, () => ({ end: reader.varint(), bytes: block() }))
  const index = reader.list('rows', Infinity, () => ({ key: block(), value: block() }))
  const [hasState, state] = [reader.byte(), block()]
  return { log, commit: { after, records, index, state: hasState ? state : undefined, fsync: false } }
}

/** The marker, the length of the commits, the commits, and a CRC-32 of all that. */
function frameOf(marker: Uint8Array, appends: readonly Append[], size: number): Uint8Array {
  const writer = new ByteWriter(HEAD_BYTES + size + WORD_BYTES).bytes(marker).uint(0, WORD_BYTES)
  for (const append of appends) writeAppend(writer, append)
  const { length } = writer
  writer.length = MARKER_BYTES
  writer.uint(length - HEAD_BYTES, WORD_BYTES).length = length
  return writer.uint(crc32(writer.view()), WORD_BYTES).view()
}

/** A frame that is torn or damaged is left out. Those after it stay, so that their log notices the gap. */
function* appendsIn(file: Buffer, marker: Buffer): Generator<Append> {
  for (let at = file.indexOf(marker); at >= 0 && at + HEAD_BYTES <= file.length; at = file.indexOf(marker, at + 1)) {
    const end = at + HEAD_BYTES + file.readUInt32BE(at + MARKER_BYTES)
    if (end + WORD_BYTES > file.length || file.readUInt32BE(end) !== crc32(file.subarray(at, end))) continue
    const reader = new ValueReader(plainBytes(file.subarray(at + HEAD_BYTES, end)))
    while (reader.remaining > 0) yield readAppend(reader)
  }
}

/** The journals of one directory, which its owner uses one call at a time. */
export class Journal {
  /** Of the newest file. */
  number = 0
  /** The bytes in the file that is open. */
  size = 0
  /** False while a file holds what cannot be built on: a failed write, or the commits of an earlier process. */
  isUsable = true
  readonly #directory: string
  #names: string[] = []
  #open: { descriptor: number; marker: Uint8Array; isListed: boolean } | undefined

  constructor(directory: string) {
    this.#directory = directory
  }

  get isEmpty(): boolean {
    return this.#names.length === 0
  }

  /** The commits of the journals after the one with this number. */
  async load(moved: number): Promise<Append[]> {
    this.close()
    const files = (await readdir(this.#directory)).flatMap((name) => {
      const [, number, marker] = NAME.exec(name) ?? []
      return marker ? [{ name, number: Number(number), marker: Buffer.from(marker, 'hex') }] : []
    })
    files.sort((left, right) => left.number - right.number)
    this.number = Math.max(moved, files.at(-1)?.number ?? 0)
    this.#names = files.map(({ name }) => name)
    this.isUsable = this.isEmpty
    const appends: Append[][] = []
    for (const { name, number, marker } of files) {
      if (number > moved) appends.push([...appendsIn(await readFile(join(this.#directory, name)), marker)])
    }
    return appends.flat()
  }

  /** Stores all of them or none. `size` is the sum of their `sizeOf`. */
  async write(appends: readonly Append[], size: number, fsync: boolean): Promise<void> {
    try {
      const file = this.#open ?? this.#start()
      const frame = frameOf(file.marker, appends, size)
      for (let done = 0; done < frame.length; ) done += writeSync(file.descriptor, frame, done)
      if (fsync) {
        await flushFile(file.descriptor)
        if (!file.isListed) await flushDirectory(this.#directory)
        file.isListed = true
      }
      this.size += frame.length
    } catch (error) {
      this.isUsable = false
      this.#cutBack()
      throw error
    }
  }

  /** Once LevelDB has its commits and its number. A file that cannot be removed now is at the next open. */
  async clear(): Promise<void> {
    this.close()
    this.isUsable = true
    for (const name of this.#names.splice(0)) await rm(join(this.#directory, name)).catch(ignore)
  }

  close(): void {
    const file = this.#open
    this.#open = undefined
    this.size = 0
    if (file) closeSync(file.descriptor)
  }

  #start(): { descriptor: number; marker: Uint8Array; isListed: boolean } {
    const marker = randomBytes(MARKER_BYTES)
    const name = `journal-${++this.number}-${marker.toString('hex')}`
    this.#open = { descriptor: openSync(join(this.#directory, name), 'wx', 0o600), marker, isListed: false }
    this.#names.push(name)
    return this.#open
  }

  /** So that a commit which was refused does not come back after a crash. */
  #cutBack(): void {
    try {
      if (this.#open) ftruncateSync(this.#open.descriptor, this.size)
    } catch {
      // The next write retires the file.
    }
  }
}
