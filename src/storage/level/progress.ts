import type { DirectoryOptions } from '../storage.js'

/** Where each pass over the data ends, as a part of the whole. */
const [CHECKED, COPIED, VERIFIED] = [0.05, 0.8, 0.99]
const STEPS = 1000

/** Reports the passes of a migration as one number, which rises from 0 to the size of the old files. */
export class Progress {
  readonly #total: number
  readonly #listener: DirectoryOptions['onMigrationProgress']
  #done = -Infinity

  constructor(bytes: number, listener: DirectoryOptions['onMigrationProgress']) {
    this.#total = Math.max(bytes, 1)
    this.#listener = listener
    this.#reach(0, 0, 0)
  }

  checked(bytes: number): void {
    this.#reach(0, CHECKED, bytes / this.#total)
  }

  copied(bytes: number): void {
    this.#reach(CHECKED, COPIED, bytes / this.#total)
  }

  verified(part: number): void {
    this.#reach(COPIED, VERIFIED, part)
  }

  finish(): void {
    this.#listener?.(this.#total, this.#total)
  }

  #reach(from: number, to: number, part: number): void {
    const done = Math.floor(this.#total * (from + (to - from) * Math.min(part || 0, 1)))
    if (done < this.#done + this.#total / STEPS) return
    this.#done = done
    this.#listener?.(done, this.#total)
  }
}
