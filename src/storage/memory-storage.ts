import { lowerBound } from '../base/containers/maps-and-lists.js'
import { type Binary, fromBinary, toBinary } from '../codec/bytes.js'
import type { PagesInMemory } from './pages/memory-pages.js'
import {
  type Cache,
  type Commit,
  pageOf,
  type RecordRange,
  type Replaced,
  type Storage,
  type StoredRecord,
  type Watcher,
} from './storage.js'
import { Watchers } from './watchers.js'

interface MemoryLog {
  manifest: Uint8Array | undefined
  records: StoredRecord[]
  index: Map<Binary, Binary>
  state: Uint8Array | undefined
  pages: PagesInMemory
}

function memoryCache(): Cache {
  const values = new Map<string, Uint8Array>()
  return {
    get: async (key) => values.get(key),
    set: async (key, value) => void values.set(key, value),
    del: async (key) => void values.delete(key),
  }
}

/** Keeps logs for as long as the object lives. Several peers may share one, at once or in turn. */
export class MemoryStorage implements Storage {
  readonly cache: Cache = memoryCache()
  readonly #logs = new Map<string, MemoryLog>()
  readonly #watchers = new Watchers()

  async create(log: string, manifest: Uint8Array): Promise<void> {
    this.#ensure(log).manifest = manifest
    this.#watchers.tell(log)
  }

  async manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#logs.get(log)?.manifest
  }

  async list(): Promise<string[]> {
    return [...this.#logs].filter(([, { manifest }]) => manifest).map(([log]) => log)
  }

  async summary(log: string): Promise<{ end: number; state: Uint8Array | undefined }> {
    const stored = this.#logs.get(log)
    return { end: stored?.records.at(-1)?.end ?? 0, state: stored?.state }
  }

  append(log: string, commit: Commit): Promise<boolean> {
    return this.#commit(log, commit)
  }

  replace(log: string, commit: Commit, replaced: Replaced): Promise<boolean> {
    return this.#commit(log, commit, replaced)
  }

  async #commit(log: string, commit: Commit, replaced?: Replaced): Promise<boolean> {
    const stored = this.#ensure(log)
    if ((stored.records.at(-1)?.end ?? 0) !== commit.after) return false
    if (replaced) {
      const { after, records } = replaced
      const indexAfter = (end: number): number =>
        lowerBound(stored.records.length, (at) => stored.records[at].end > end)
      stored.records.splice(
        indexAfter(after),
        indexAfter(records[records.length - 1].end) - indexAfter(after),
        ...records,
      )
    }
    for (const record of commit.records) stored.records.push(record)
    for (const { key, value } of commit.index) stored.index.set(toBinary(key), toBinary(value))
    stored.state = commit.state ?? stored.state
    this.#watchers.tell(log)
    return true
  }

  async read(log: string, range: RecordRange): Promise<StoredRecord[]> {
    return pageOf(this.#logs.get(log)?.records ?? [], range)
  }

  async find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    const index = this.#logs.get(log)?.index
    return keys.map((key) => {
      const value = index?.get(toBinary(key))
      return value === undefined ? undefined : fromBinary(value)
    })
  }

  async drop(log: string): Promise<void> {
    this.#logs.delete(log)
    this.#watchers.tell(log)
  }

  watch(log: string, watcher: Watcher): () => void {
    return this.#watchers.add(log, watcher)
  }

  signal(log: string, bytes: Uint8Array): void {
    this.#watchers.tell(log, bytes)
  }

  /** @internal */
  pagesIn(log: string): PagesInMemory {
    return this.#ensure(log).pages
  }

  async close(): Promise<void> {}

  #ensure(log: string): MemoryLog {
    const stored = this.#logs.get(log) ?? {
      manifest: undefined,
      records: [],
      index: new Map(),
      state: undefined,
      pages: {},
    }
    this.#logs.set(log, stored)
    return stored
  }
}
