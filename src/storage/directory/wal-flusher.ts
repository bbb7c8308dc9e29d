// The problem: SQLite flushes its write-ahead log before it moves it into the database, and that holds up the event loop.
// So the log is flushed from the thread pool while it grows, which leaves SQLite little to wait for.

import { flushFile, systemCode } from '../files/files.js'
import { SQLITE } from '../limits.js'
import { PAGE_BYTES } from '../sqlite/connection.js'

/** Flushes a write-ahead log off the event loop: in the background, or for a commit that must survive a power cut. */
export class WalFlusher {
  /** The background flush that is under way. It never rejects. */
  running: Promise<void> | undefined
  #unflushedBytes = 0
  /** The system reports a failed write only once, so a background flush must pass it on to the next that is awaited. */
  #failure: unknown

  /** Call it after a commit of about so many bytes. */
  wrote(bytes: number, path: string): void {
    // A commit writes whole pages, and rewrites some that it adds little to.
    this.#unflushedBytes += 2 * (bytes + PAGE_BYTES)
    if (this.running || this.#unflushedBytes < SQLITE.walFlushBytes) return
    this.#unflushedBytes = 0
    this.running = flushFile(path)
      .catch((error: unknown) => {
        if (systemCode(error) === 'EIO' || systemCode(error) === 'ENOSPC') this.#failure = error
      })
      .then(() => {
        this.running = undefined
      })
  }

  async flush(path: string): Promise<void> {
    this.#unflushedBytes = 0
    await Promise.all([flushFile(path), this.running])
    const failure = this.#failure
    this.#failure = undefined
    if (failure) throw failure
  }
}
