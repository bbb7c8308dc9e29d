// The problem: a file's blocks come in any order, while a `Storage` only appends. So each block is the next record of a
// log without a manifest, and the log's state says which record holds which block. Dropping the log frees them all.
// If the storage has a `BlockStore`, a large block goes there first, and its record is empty.
import { lowerBound } from '../../base/containers/maps-and-lists.js'
import { extend, type Range } from '../../base/containers/ranges.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { ByteReader, ByteWriter, binaryToHex, NO_BYTES } from '../../codec/bytes.js'
import type { CidText, Hash } from '../../codec/cid.js'
import { ifWritable } from '../../storage/objects/former-blocks.js'
import { decodePointer } from '../../storage/objects/pointer.js'
import { type Block, type Storage, wrapStorageErrors } from '../../storage/storage.js'

/** Consecutive blocks that lie in consecutive records, of which the first ends at `end`. */
interface Run extends Range {
  end: number
}

/** PostgreSQL's storage adds up a store's usage by these names. */
export const blockLogName = (store: CidText, slot: Hash): string => `file-${store}-${binaryToHex(slot.slice(0, 12))}`

function encodeRuns(runs: readonly Run[]): Uint8Array {
  const writer = new ByteWriter()
  return writer.list(runs, ({ from, to, end }) => writer.varint(from).varint(to).varint(end)).copy()
}

function decodeRuns(state: Uint8Array): Run[] {
  const reader = new ByteReader(state)
  return reader.list('runs', Infinity, () => ({ from: reader.varint(), to: reader.varint(), end: reader.varint() }))
}

/** Storage may repair itself after a failed read, and then the second try finds what is left. */
export function readTwice<T>(read: () => Promise<T>): Promise<T> {
  return wrapStorageErrors(read).catch((error: unknown) =>
    hasCode(error, 'DAMAGED') ? wrapStorageErrors(read) : Promise.reject(error),
  )
}

export function dropBlockLog(storage: Storage, name: string): Promise<void> {
  return wrapStorageErrors(async () => {
    // A reader that misses a block asks the log whether that is damage, so the log goes first.
    await storage.drop(name)
    await storage.fileBlockStore?.drop(name)
  })
}

/** The stored blocks of one file, as of the last `load` or write. It checks none of them. */
export class BlockLog {
  readonly slot: Hash
  readonly #storage: Storage
  readonly #name: string
  readonly #fsync: boolean
  /** In the order of their blocks. None overlap. */
  #runs: Run[] = []
  #end = 0

  constructor({ storage, fsync }: { storage: Storage; fsync: boolean }, store: CidText, slot: Hash) {
    this.#fsync = fsync
    this.slot = slot
    this.#storage = storage
    this.#name = blockLogName(store, slot)
  }

  get held(): Range[] {
    const ranges: Range[] = []
    for (const { from, to } of this.#runs) extend(ranges, from, to)
    return ranges
  }

  has(block: number): boolean {
    return this.#runOf(block) !== undefined
  }

  async load(): Promise<this> {
    const { end, state } = await readTwice(() => this.#storage.summary(this.#name))
    this.#end = end
    // A salvage may have lost the state. `put` writes blocks in order, and a wrong guess fails the check of its hash.
    this.#runs = state ? decodeRuns(state) : end > 0 ? [{ from: 0, to: end, end: 1 }] : []
    return this
  }

  async read(block: number, length: number): Promise<Uint8Array | undefined> {
    const run = this.#runOf(block)
    if (!run) return undefined
    const end = run.end + block - run.from
    const range = { after: end - 1, upTo: end, reverse: false, maxBytes: 1 }
    const blocks = this.#storage.fileBlockStore
    const bytes = (await readTwice(() => this.#storage.read(this.#name, range))).at(0)?.bytes
    if (bytes && bytes.length !== length && decodePointer(bytes))
      throw new PlaitError('UNSUPPORTED', 'This file is in an object store. Only a relay with objectStore can read it')
    if (bytes?.length || !blocks || length < FILES.largeBlockBytes) return bytes
    return wrapStorageErrors(() => blocks.read(this.#name, block, length))
  }

  /** Stores those of the blocks that are not there yet. With the last of a file, all of it becomes durable. */
  async append(blocks: readonly Block[], isLast: boolean): Promise<void> {
    const store = ifWritable(this.#storage.fileBlockStore)
    const large = store ? blocks.filter(({ bytes }) => bytes.length >= FILES.largeBlockBytes) : []
    // Each is flushed at once, or after a power cut a record could claim a block that never reached the disk.
    if (store && large.length > 0) await wrapStorageErrors(() => store.write(this.#name, large, this.#fsync))
    for (; ; await this.load()) {
      const runs = [...this.#runs]
      const records: Uint8Array[] = []
      for (const given of blocks) {
        const { block, bytes } = given
        const at = lowerBound(runs.length, (index) => runs[index].to > block)
        if (runs[at]?.from <= block) continue
        const end = this.#end + records.push(large.includes(given) ? NO_BYTES : bytes)
        const before = runs[at - 1]
        if (before?.to === block && before.end + block - before.from === end)
          runs[at - 1] = { ...before, to: block + 1 }
        else runs.splice(at, 0, { from: block, to: block + 1, end })
      }
      if (records.length === 0 || (await this.#commit(records, runs, isLast && this.#fsync))) return
    }
  }

  /** Notes that a block is lost or damaged, so that it can be stored again. */
  async forget(block: number): Promise<void> {
    for (await this.load(); this.has(block); await this.load()) {
      const runs = this.#runs.flatMap((run) => {
        if (run !== this.#runOf(block)) return [run]
        const after = { from: block + 1, to: run.to, end: run.end + block + 1 - run.from }
        return [{ ...run, to: block }, after].filter(({ from, to }) => from < to)
      })
      if (await this.#commit([NO_BYTES], runs, false)) return
    }
  }

  drop(): Promise<void> {
    return dropBlockLog(this.#storage, this.#name)
  }

  #runOf(block: number): Run | undefined {
    const run = this.#runs[lowerBound(this.#runs.length, (index) => this.#runs[index].to > block)]
    return run?.from <= block ? run : undefined
  }

  async #commit(blocks: readonly Uint8Array[], runs: Run[], fsync: boolean): Promise<boolean> {
    const after = this.#end
    const records = blocks.map((bytes, index) => ({ end: after + index + 1, bytes }))
    const commit = { after, records, index: [], state: encodeRuns(runs), fsync, isIncompressible: true }
    if (!(await wrapStorageErrors(() => this.#storage.append(this.#name, commit)))) return false
    this.#end = after + records.length
    this.#runs = runs
    return true
  }
}
