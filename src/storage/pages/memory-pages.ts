import { equalBytes } from '../../codec/bytes.js'
import { PAGES } from './limits.js'
import type { PageStore } from './page-store.js'

/** What all who open the same pages in memory share. */
export interface PagesInMemory {
  root?: Uint8Array
  runs?: Map<string, Uint8Array[]>
  users?: number
}

export class MemoryPages implements PageStore {
  readonly pageBytes = PAGES.memoryPageBytes
  readonly isSynchronous = true
  readonly #shared: PagesInMemory
  readonly #runs: Map<string, Uint8Array[]>

  constructor(shared: PagesInMemory = {}) {
    shared.runs ??= new Map()
    shared.users = (shared.users ?? 0) + 1
    this.#shared = shared
    this.#runs = shared.runs
  }

  get isAlone(): boolean {
    return this.#shared.users === 1
  }

  root(): Uint8Array | undefined {
    return this.#shared.root
  }

  swapRoot(expected: Uint8Array | undefined, next: Uint8Array): boolean {
    const { root } = this.#shared
    if (root && expected ? !equalBytes(root, expected) : root !== expected) return false
    this.#shared.root = next
    return true
  }

  read(run: string, first: number, count: number): Uint8Array[] {
    return this.#runs.get(run)?.slice(first, first + count) ?? []
  }

  write(run: string, first: number, pages: readonly Uint8Array[]): void {
    const held = this.#runs.get(run) ?? []
    for (const [at, page] of pages.entries()) held[first + at] = page
    this.#runs.set(run, held)
  }

  runs(): string[] {
    return [...this.#runs.keys()]
  }

  remove(run: string): boolean {
    this.#runs.delete(run)
    return true
  }

  close(): void {
    this.#shared.users = (this.#shared.users as number) - 1
  }
}
