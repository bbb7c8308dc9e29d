import { closeSync, constants, openSync, readSync, writeSync } from 'node:fs'
import { SQLITE } from '../../limits.js'

/** The words of a slot's record. A free slot has 0 for its `owner`. The last three are a claim: see claims.ts. */
export const FIELD = {
  flag: 0,
  owner: 1,
  pid: 2,
  /** Of the register, in that process. */
  descriptor: 3,
  isCommand: 4,
  isConnected: 5,
  claimedLog: 6,
  claimedSince: 7,
  claimedUntil: 8,
} as const

const WORDS = Object.keys(FIELD).length
const WORD_BYTES = Uint32Array.BYTES_PER_ELEMENT

export const emptyRecord = (): Uint32Array => new Uint32Array(WORDS)

/** The file in which the users of a directory are listed: the epoch, and then a record for each slot. */
export class Register {
  readonly descriptor: number
  /** The slots that have an owner. Like all that is read here, it is as of the last `read`. */
  taken: number[] = []
  readonly #words = new Uint32Array(1 + SQLITE.processes * WORDS)
  readonly #bytes = new Uint8Array(this.#words.buffer)

  constructor(path: string) {
    this.descriptor = openSync(path, constants.O_RDWR | constants.O_CREAT, 0o600)
  }

  get epoch(): number {
    return this.#words[0]
  }

  read(): void {
    const length = readSync(this.descriptor, this.#bytes, 0, this.#bytes.length, 0)
    this.#bytes.fill(0, length)
    this.taken = []
    for (let slot = 0; slot < SQLITE.processes && slot * WORDS * WORD_BYTES < length; slot++) {
      if (this.get(slot, FIELD.owner) !== 0) this.taken.push(slot)
    }
  }

  get(slot: number, field: number): number {
    return this.#words[1 + slot * WORDS + field]
  }

  set(slot: number, field: number, value: number): void {
    this.#write(Uint32Array.of(value), 1 + slot * WORDS + field)
  }

  setRecord(slot: number, record: Uint32Array): void {
    this.#write(record, 1 + slot * WORDS)
  }

  setEpoch(epoch: number): void {
    this.#write(Uint32Array.of(epoch), 0)
  }

  close(): void {
    closeSync(this.descriptor)
  }

  #write(words: Uint32Array, at: number): void {
    try {
      writeSync(this.descriptor, words, 0, words.byteLength, at * WORD_BYTES)
    } catch {
      // Some file systems refuse even to overwrite when they are full. Reads must go on, under SQLite's locks alone.
    }
  }
}
