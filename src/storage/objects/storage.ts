// The problem: file blocks and the carriers of checkpoints are most of a relay's bytes, and a database is a dear place for
// them. Both are large records. So this storage puts each large record in a bucket, and a pointer in the storage below.
// 1. An object is stored before the commit that names it, under a key that is never used again.
// 2. An object is deleted only when no commit names it or still can, or when its log is dropped. See `orphans.ts`.
// 3. A record counts as damaged only if the right bucket answers that its object is gone, or twice gives other bytes, while
//    the log still names it. Every other failure is `STORAGE_FAILED`.
import { backend } from '#crypto'
import { forEachAtOnce, readAhead } from '../../base/async/read-ahead.js'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { type Binary, binaryToHex, NO_BYTES, toBinary } from '../../codec/bytes.js'
import type { BlockStore, Cache, Commit, LogSummary, RecordRange, Replaced, Storage, StoredRecord } from '../storage.js'
import { bind, checkMarker } from './binding.js'
import { S3Bucket } from './bucket.js'
import { formerBlocks } from './former-blocks.js'
import { OBJECTS } from './limits.js'
import type { ObjectStoreSettings } from './options.js'
import { deleteOrphans, isNamed } from './orphans.js'
import { decodePointer, encodePointer, folderOf, ID_BYTES, keyOf, type Pointer } from './pointer.js'

/** An object, with how many more bytes it has than its pointer. */
interface Named {
  key: string
  outsideBytes: number
}

function objectsOf(log: string, records: readonly StoredRecord[]): Named[] {
  return records.flatMap(({ end, bytes }) => {
    const pointer = decodePointer(bytes)
    return pointer ? [{ key: keyOf(log, end, pointer), outsideBytes: pointer.length - bytes.length }] : []
  })
}

const outsideBytesOf = (objects: readonly Named[]): number =>
  objects.reduce((total, { outsideBytes }) => total + outsideBytes, 0)

/** A storage whose large records are in an object store. Closing it leaves the storage below open. */
export class ObjectStorage implements Storage {
  readonly cache: Cache | undefined
  readonly fileBlockStore: BlockStore | undefined
  readonly copiesInput: boolean | undefined
  readonly replace: Storage['replace']
  readonly watch: Storage['watch']
  readonly signal: Storage['signal']
  readonly #inner: Storage
  readonly #bucket: S3Bucket
  readonly #database: Binary
  readonly #runtime: Runtime
  #healthy: { until: number; failures: number } | undefined

  private constructor(inner: Storage, bucket: S3Bucket, database: Binary, runtime: Runtime) {
    this.#inner = inner
    this.#bucket = bucket
    this.#database = database
    this.#runtime = runtime
    this.cache = inner.cache
    this.fileBlockStore = inner.fileBlockStore && formerBlocks(inner.fileBlockStore)
    this.copiesInput = inner.copiesInput
    this.replace = inner.replace && ((log, commit, replaced) => this.#commit(log, commit, replaced))
    this.watch = inner.watch?.bind(inner)
    this.signal = inner.signal?.bind(inner)
  }

  static async open(inner: Storage, settings: ObjectStoreSettings, runtime: Runtime): Promise<ObjectStorage> {
    const bucket = await S3Bucket.open(settings, runtime)
    try {
      return new ObjectStorage(inner, bucket, await bind(inner, bucket, runtime), runtime)
    } catch (error) {
      bucket.close()
      throw error
    }
  }

  create(log: string, manifest: Uint8Array): Promise<void> {
    return this.#inner.create(log, manifest)
  }

  manifest(log: string): Promise<Uint8Array | undefined> {
    return this.#inner.manifest(log)
  }

  list(): Promise<string[]> {
    return this.#inner.list()
  }

  summary(log: string): Promise<LogSummary> {
    return this.#inner.summary(log)
  }

  find(log: string, keys: readonly Uint8Array[]): Promise<(Uint8Array | undefined)[]> {
    return this.#inner.find(log, keys)
  }

  append(log: string, commit: Commit): Promise<boolean> {
    return commit.records.some(isForBucket) ? this.#commit(log, commit) : this.#inner.append(log, commit)
  }

  async read(log: string, range: RecordRange): Promise<StoredRecord[]> {
    for (let tries = 0; tries < OBJECTS.readTries; tries++) {
      const page: [StoredRecord, Pointer | undefined][] = []
      let size = 0
      for (const record of await this.#inner.read(log, range)) {
        const pointer = decodePointer(record.bytes)
        page.push([record, pointer])
        size += pointer?.length ?? record.bytes.length
        if (size >= range.maxBytes) break
      }
      const records = page.map(([record]) => record)
      const outside = page.flatMap(([{ end }, pointer], at) => (pointer ? [{ at, end, pointer }] : []))
      let isCurrent = true
      await forEachAtOnce(outside, OBJECTS.requestsAtOnce, async ({ at, end, pointer }) => {
        const bytes = await this.#fetch(log, end, pointer)
        if (bytes) records[at] = { end, bytes }
        else isCurrent = false
      })
      if (isCurrent) return records
    }
    throw new PlaitError('STORAGE_FAILED', 'Records were replaced each time that they were read')
  }

  /** Deletes what a failure or a kill has left of replaced records, and of uploads that no commit took: of one log, or of all. */
  async reclaim(isErasure?: boolean, log?: string): Promise<boolean> {
    await this.#deleteOrphans(log, -Infinity)
    return (await this.#inner.reclaim?.(isErasure)) ?? true
  }

  /** If it fails, calling it again removes the rest. So does a sweep. */
  async drop(log: string): Promise<void> {
    await this.#inner.drop(log)
    // The other names with a hyphen are notes, which have no records, and must be dropped during an outage too.
    if (!log.includes('-') || log.startsWith('file')) await this.#deleteOrphans(log, Infinity)
  }

  /** Deletes this database's orphans, and counts them. Any number of relays may do so at once. */
  async sweep(orphanMs: number = OBJECTS.orphanMs): Promise<number> {
    // Ages are told by the object store's own clock, so that a relay's wrong one deletes nothing.
    await this.#bucket.put(this.#probeKey, NO_BYTES)
    let now = -Infinity
    for await (const page of this.#bucket.list(this.#probeKey)) now = page[0]?.time ?? now
    return this.#deleteOrphans(undefined, now - orphanMs)
  }

  /** Rejects unless the bucket is the right one, and takes writes. */
  async check(): Promise<void> {
    const { failures } = this.#bucket
    if (this.#healthy?.failures === failures && this.#runtime.elapsed() < this.#healthy.until) return
    await checkMarker(this.#bucket, this.#database)
    await this.#bucket.put(this.#probeKey, NO_BYTES)
    this.#healthy = { until: this.#runtime.elapsed() + OBJECTS.healthyMs, failures }
  }

  async close(): Promise<void> {
    this.#bucket.close()
  }

  get #probeKey(): string {
    return `${binaryToHex(this.#database)}/probe`
  }

  #deleteOrphans(log: string | undefined, oldBefore: number): Promise<number> {
    return deleteOrphans(this.#inner, this.#bucket, folderOf(this.#database, log), oldBefore)
  }

  async #commit(log: string, commit: Commit, replaced?: Replaced): Promise<boolean> {
    const started = this.#runtime.now()
    // If these change before the commit, the log has grown too, and the commit fails.
    const old = replaced ? await this.#objectsIn(log, replaced) : []
    const records = await this.#upload(log, commit.after, commit.records)
    const replacing = await this.#upload(log, commit.after, replaced?.records ?? [])
    const added = objectsOf(log, [...records, ...replacing])
    if (this.#runtime.now() - started > OBJECTS.uploadMs)
      throw new PlaitError('STORAGE_FAILED', `An upload to ${this.#bucket.name} took too long to be committed`)
    const pointing = { ...commit, records, outsideBytes: outsideBytesOf(added) - outsideBytesOf(old) }
    // A commit that throws may have happened all the same, so its objects stay.
    const isStored = await (replaced
      ? this.#inner.replace?.(log, pointing, { after: replaced.after, records: replacing })
      : this.#inner.append(log, pointing))
    // The outcome stands whether or not this works. `reclaim` or a sweep deletes what it leaves.
    await forEachAtOnce(isStored ? old : added, OBJECTS.requestsAtOnce, ({ key }) => this.#bucket.delete(key)).catch(
      ignore,
    )
    return isStored === true
  }

  async #objectsIn(log: string, replaced: Replaced): Promise<Named[]> {
    const upTo = replaced.records[replaced.records.length - 1].end
    const found: Named[] = []
    for (let { after } = replaced; after < upTo; ) {
      const page = await this.#inner.read(log, { after, upTo, reverse: false, maxBytes: LOCAL.readBytes })
      found.push(...objectsOf(log, page))
      after = page.at(-1)?.end ?? upTo
    }
    return found
  }

  /** Gives the records as the storage below is to hold them. */
  async #upload(log: string, after: number, records: readonly StoredRecord[]): Promise<StoredRecord[]> {
    const store = async (record: StoredRecord): Promise<StoredRecord> => {
      if (!isForBucket(record)) return record
      const { end, bytes } = record
      const nonce = toBinary(this.#runtime.randomBytes(ID_BYTES))
      const pointer = { database: this.#database, after, nonce, length: bytes.length, hash: backend.sha256(bytes) }
      await this.#bucket.put(keyOf(log, end, pointer), bytes)
      return { end, bytes: encodePointer(pointer) }
    }
    const stored: StoredRecord[] = []
    for await (const record of readAhead(records, OBJECTS.requestsAtOnce, store)) stored.push(record)
    return stored
  }

  /** Gives nothing if the log has ceased to name the object. A damaged one has no bytes, which fails its reader's own check. */
  async #fetch(log: string, end: number, pointer: Pointer): Promise<Uint8Array | undefined> {
    const key = keyOf(log, end, pointer)
    for (let tries = 0; tries < 2; tries++) {
      const bytes = await this.#bucket.get(key, pointer.length)
      if (bytes?.length === pointer.length && backend.sha256(bytes) === pointer.hash) return bytes
      if (!(await isNamed(this.#inner, log, end, key))) return undefined
      await checkMarker(this.#bucket, pointer.database)
    }
    return NO_BYTES
  }
}

/** A small file may have the bytes of a pointer. It becomes an object too, so that it is not followed. */
function isForBucket({ bytes }: StoredRecord): boolean {
  return bytes.length >= OBJECTS.leastBytes || decodePointer(bytes) !== undefined
}
