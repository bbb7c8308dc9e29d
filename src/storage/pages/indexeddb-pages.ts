// Pages share the table of snapshots, under keys that are arrays, so that the layout is one that every release can open:
// `[log, run, page]` for a page, and `[log, '', number]` for a root. Roots are numbered upwards, and the last one counts.
import { equalBytes, ownBuffer } from '../../codec/bytes.js'
import { IndexedDb, KeyTaken } from '../indexeddb/database.js'
import { PAGES } from './limits.js'
import type { PageStore } from './page-store.js'

type Key = [log: string, run: string, page: number]

export class IndexedDbPages implements PageStore {
  readonly pageBytes = PAGES.indexedDbPageBytes
  readonly isSynchronous = false
  readonly isAlone = false
  readonly #database: IndexedDb
  readonly #log: string
  #isClosed = false

  constructor(name: string, log: string) {
    this.#database = new IndexedDb(name)
    this.#log = log
  }

  async root(): Promise<Uint8Array | undefined> {
    return (await this.#lastRoot()).bytes
  }

  /** No transaction waits for this tab, which may be frozen. Of two tabs that add the next number, IndexedDB refuses one. */
  async swapRoot(expected: Uint8Array | undefined, next: Uint8Array): Promise<boolean> {
    const { bytes, number } = await this.#lastRoot()
    if (bytes && expected ? !equalBytes(bytes, expected) : bytes !== expected) return false
    try {
      const [keys] = await this.#database.run(['snapshots'], 'relaxed', (table) => [
        table.getAllKeys(this.#range('')),
        table.add(ownBuffer(next), [this.#log, '', number + 1]),
      ])
      // The number may be free again, because other tabs have gone further still.
      if (keys.some((key) => (key as Key)[2] > number)) return false
    } catch (error) {
      if (error instanceof KeyTaken) return false
      throw error
    }
    await this.#database.run(['snapshots'], 'relaxed', (table) => [table.delete(this.#range('', 0, number + 1))])
    return true
  }

  async read(run: string, first: number, count: number): Promise<Uint8Array[]> {
    const database = this.#isClosed ? new IndexedDb(this.#database.name) : this.#database
    const range = this.#range(run, first, first + count)
    try {
      return (await database.run(['snapshots'], 'read', (table) => [table.getAll(range)]))[0]
    } finally {
      if (database !== this.#database) await database.close()
    }
  }

  /** A run counts only once a root names it, so it does no harm if a browser stores just some of these. */
  async write(run: string, first: number, pages: readonly Uint8Array[]): Promise<void> {
    await this.#database.run(['snapshots'], 'relaxed', (table) =>
      pages.map((page, at) => table.put(ownBuffer(page), [this.#log, run, first + at])),
    )
  }

  async runs(): Promise<string[]> {
    const runs = ['']
    for (;;) {
      const later = IDBKeyRange.bound([this.#log, runs[runs.length - 1], []], [this.#log, []])
      const [key] = await this.#database.run(['snapshots'], 'read', (table) => [table.getKey(later)])
      if (!key) return runs.slice(1)
      runs.push((key as Key)[1])
    }
  }

  async remove(run: string): Promise<boolean> {
    await this.#database.run(['snapshots'], 'relaxed', (table) => [table.delete(this.#range(run))])
    return true
  }

  close(): Promise<void> {
    this.#isClosed = true
    return this.#database.close()
  }

  #range(run: string, from = 0, to = Infinity): IDBKeyRange {
    return IDBKeyRange.bound([this.#log, run, from], [this.#log, run, to], false, true)
  }

  async #lastRoot(): Promise<{ bytes: Uint8Array | undefined; number: number }> {
    const [keys, roots] = await this.#database.run(['snapshots'], 'read', (table) => [
      table.getAllKeys(this.#range('')),
      table.getAll(this.#range('')),
    ])
    return { bytes: roots.at(-1), number: (keys.at(-1) as Key | undefined)?.[2] ?? 0 }
  }
}
