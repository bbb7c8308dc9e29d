// The problem: on a full disk, SQLite cannot even delete. That takes room in the write-ahead log, which can be emptied
// only by moving its pages into the database, which takes room too.
//
// So a file holds that room back. A write is accepted only while the file is larger than the write-ahead log will be
// after it. When the disk is full the file is emptied, and reads and deletions use its room.
import { randomBytes } from 'node:crypto'
import { appendFileSync, truncateSync } from 'node:fs'
import { sizeOnDisk } from '../files/files.js'
import { SQLITE } from '../limits.js'

/** The file is looked at once for each so many bytes that are written. */
const STEP_BYTES = 64 * 1024

export class Reserve {
  readonly #path: string
  /** How much may be written before the next look. */
  #creditBytes = 0

  constructor(path: string) {
    this.#path = path
  }

  /** Call it before a write of about so many bytes. Throws if the disk has no room. */
  cover(bytes: number, walPath: string): void {
    // Pages are not full, and a commit changes a few that it does not fill.
    const cost = 1.25 * bytes + 2048
    if (cost > this.#creditBytes) {
      this.#creditBytes = 0
      this.#grow(SQLITE.reserveBytes + sizeOnDisk(walPath) + cost + STEP_BYTES)
      this.#creditBytes = cost + STEP_BYTES
    }
    this.#creditBytes -= cost
  }

  release(keptBytes = 0): void {
    this.#creditBytes = 0
    if (sizeOnDisk(this.#path) > keptBytes) truncateSync(this.#path, keptBytes)
  }

  /** Takes back as much as it can of what was released. Otherwise a snapshot, or another program, would soon have it. */
  restore(walPath: string): void {
    try {
      this.#grow(SQLITE.reserveBytes + sizeOnDisk(walPath))
    } catch {
      // The file now holds all the room that there is.
    }
  }

  #grow(bytes: number): void {
    let filler: Uint8Array | undefined
    for (let size = sizeOnDisk(this.#path); size < bytes; size += STEP_BYTES) {
      // Zeros would take no room on a file system that compresses.
      filler ??= randomBytes(STEP_BYTES)
      appendFileSync(this.#path, filler, { mode: 0o600 })
    }
  }
}
