import { Permissions } from '../access/permissions.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { ignore } from '../base/waiting.js'
import { type Binary, binaryToHex, toBinary } from '../codec/bytes.js'
import { type Hash, hashToCid } from '../codec/cid.js'
import type { Signer } from '../crypto/backend.js'
import type { Storage } from '../storage/storage.js'
import { Archive, type Page, type ReadOptions } from './archive.js'
import type { Arrival, Batch } from './batch.js'
import { ACCESS, type Entry, NONCE_BYTES } from './entry.js'
import { Ledger, type LogObserver } from './ledger.js'
import type { Manifest } from './manifest.js'
import { decodePack, weightOf } from './pack.js'
import type { Place } from './place.js'
import type { LogState } from './state.js'
import { verifyPack } from './vouching.js'
import { isWounded } from './wounds.js'

export interface LogContext {
  storage: Storage
  runtime: Runtime
  fsync: boolean
}

/** Work that adds entries. Jobs that wait together share a commit. */
interface Job {
  weight: number
  fill(batch: Batch, now: number): Promise<void> | undefined
  resolve(): void
  reject(error: unknown): void
}

/** Work that needs the log to itself. */
type Task = () => Promise<void>

/** One replica of a signed log. Nothing is visible here before storage has committed it. */
export class Log {
  readonly manifest: Manifest
  readonly permissions: Permissions
  /** Rises whenever observers are told to reset. */
  epoch = 0
  readonly #runtime: Runtime
  readonly #archive: Archive
  readonly #ledger: Ledger
  readonly #nonce: Binary
  readonly #observers = new Set<LogObserver>()
  readonly #queue: (Job | Task)[] = []
  readonly #queuedOnce = new Map<string, Promise<void>>()
  #wanted: ReadonlySet<Hash> = new Set()
  #draining: Promise<void> | undefined
  #unwatch: (() => void) | undefined
  #closed = false

  private constructor({ storage, runtime, fsync }: LogContext, manifest: Manifest) {
    this.manifest = manifest
    this.permissions = new Permissions(manifest.access)
    this.#runtime = runtime
    this.#nonce = toBinary(runtime.randomBytes(NONCE_BYTES))
    this.#archive = new Archive(storage, manifest)
    this.#ledger = new Ledger(this.#archive, fsync, {
      grew: (arrivals) => this.#grew(arrivals),
      reset: (damage) => this.#reset(damage),
    })
  }

  /** Opens a log whose manifest is in storage. */
  static async open(context: LogContext, manifest: Manifest): Promise<Log> {
    const log = new Log(context, manifest)
    const catchUp = (): Promise<void> => log.#once('catch up', () => log.#ledger.catchUp())
    log.#unwatch = context.storage.watch?.(manifest.cid, () => void catchUp().catch(ignore))
    try {
      // Storage may repair itself after a failed read, and then the second try finds what is left.
      await catchUp().catch((error: unknown) => (hasCode(error, 'DAMAGED') ? catchUp() : Promise.reject(error)))
      await log.#draining
    } catch (error) {
      await log.close()
      throw error
    }
    return log
  }

  get state(): LogState {
    return this.#archive.state
  }

  get damage(): PlaitError | undefined {
    return this.#ledger.damage
  }

  observe(observer: LogObserver): () => void {
    this.#observers.add(observer)
    return () => this.#observers.delete(observer)
  }

  /** Writes a chain of entries in one commit, and resolves to the last with the position after it. */
  append(payloads: readonly Uint8Array[], signer: Signer): Promise<{ entry: Entry; end: number }> {
    return new Promise((resolve, reject) => {
      if (!this.permissions.mayWrite(signer.publicKey)) {
        const message = `Identity ${binaryToHex(signer.publicKey)} is not allowed to write to ${describe(this.manifest.name)}`
        throw new PlaitError('ACCESS_DENIED', `${message}. Only the ids in store.access.write are`)
      }
      let written: { entry: Entry; end: number }
      this.#enqueue({
        weight: payloads.reduce((weight, payload) => weight + weightOf({ payload, parents: [] }), 0),
        fill: (batch, now) => {
          for (const payload of payloads) {
            written = { entry: batch.write(payload, { signer, nonce: this.#nonce, now }), end: batch.end }
          }
        },
        resolve: () => resolve(written),
        reject,
      })
    })
  }

  /** Stores a pack from a peer, whole or not at all. Packs are verified side by side and stored in call order. */
  ingest(pack: Uint8Array, source: object): Promise<void> {
    return new Promise((resolve, reject) => {
      const entries = decodePack(this.manifest.id, pack)
      for (const entry of entries) this.#checkPermitted(entry)
      const verified = verifyPack(entries)
      verified.catch(ignore)
      const fill = (batch: Batch): Promise<void> => verified.then(() => batch.admit(entries, source))
      this.#enqueue({ weight: pack.length + entries.length * 256, fill, resolve, reject })
    })
  }

  locate(hashes: readonly Hash[]): Promise<(Place | undefined)[]> {
    return this.#reading(() => this.#archive.locate(hashes))
  }

  read(from: number, options?: ReadOptions): Promise<Page> {
    return this.#reading(() => this.#archive.read(from, options))
  }

  readBack(end: number, maxBytes?: number): Promise<Page> {
    return this.#reading(() => this.#archive.readBack(end, maxBytes))
  }

  /** Finishes the work that was accepted, and refuses any more. */
  async close(): Promise<void> {
    this.#closed = true
    this.#unwatch?.()
    await this.#draining
    this.#observers.clear()
  }

  #checkOpen(): void {
    if (this.#closed) throw new PlaitError('CLOSED', `${describe(this.manifest.name)} is closed. Open it again first`)
  }

  #checkPermitted({ kind, hash, writer }: Entry): void {
    if (kind === ACCESS) {
      throw new PlaitError('UNSUPPORTED', `entry ${hashToCid(hash)} changes access, which needs a newer PlaitDB`)
    }
    if (!this.permissions.mayWrite(writer)) {
      throw new PlaitError('ACCESS_DENIED', `entry ${hashToCid(hash)} is by ${binaryToHex(writer)}, who may not write`)
    }
  }

  /** A read that meets damage still rejects, but only once the log is usable again. */
  async #reading<T>(read: () => Promise<T>): Promise<T> {
    this.#checkOpen()
    const { epoch } = this
    try {
      return await read()
    } catch (error) {
      if (hasCode(error, 'DAMAGED')) {
        await this.#once('salvage', async () => (epoch === this.epoch ? this.#ledger.salvage(false) : undefined))
      }
      throw error
    }
  }

  #grew(arrivals: readonly Arrival[]): void {
    const isWanted = ({ hash }: Entry): boolean => this.#wanted.has(hash)
    if (this.#wanted.size > 0 && arrivals.some(({ record }) => record.entries.some(isWanted))) this.#heal()
    for (const observer of [...this.#observers]) observer.grew(arrivals)
  }

  #reset(damage: PlaitError | undefined): void {
    this.epoch++
    this.#wanted = new Set(this.state.wounds.wanted)
    if (isWounded(this.state.wounds)) this.#heal()
    for (const observer of [...this.#observers]) observer.reset(damage)
  }

  /** A failure leaves the log wounded, which `damage` reports, and the next open tries again. */
  #heal(): void {
    this.#once('heal', async () => (isWounded(this.state.wounds) ? this.#ledger.heal() : undefined)).catch(ignore)
  }

  /** Queues a task, unless one of that name is still waiting its turn. */
  async #once(name: string, task: Task): Promise<void> {
    this.#checkOpen()
    let done = this.#queuedOnce.get(name)
    if (!done) {
      done = new Promise((resolve, reject) => {
        this.#enqueue(() => {
          this.#queuedOnce.delete(name)
          return task().then(resolve, reject)
        })
      })
      this.#queuedOnce.set(name, done)
    }
    return done
  }

  #enqueue(work: Job | Task): void {
    this.#checkOpen()
    this.#queue.push(work)
    this.#draining ??= this.#drain()
  }

  async #drain(): Promise<void> {
    // Waiting one turn lets writes that are made together share a pack and a signature.
    await undefined
    const queue = this.#queue
    while (queue.length > 0) {
      let count = 0
      for (let weight = 0; weight < LOCAL.commitWeight && typeof queue[count] === 'object'; count++) {
        weight += (queue[count] as Job).weight
      }
      await (count > 0 ? this.#commit(queue.splice(0, count) as Job[]) : (queue.shift() as Task)())
    }
    this.#draining = undefined
  }

  async #commit(jobs: readonly Job[]): Promise<void> {
    const refused = new Map<Job, unknown>()
    try {
      await this.#ledger.commit(async (batch) => {
        const now = this.#runtime.now()
        refused.clear()
        for (const job of jobs) {
          try {
            const filling = job.fill(batch, now)
            if (filling) await filling
          } catch (error) {
            if (hasCode(error, 'DAMAGED')) throw error
            refused.set(job, error)
          }
        }
      })
    } catch (error) {
      const failure = toPlaitError(error, 'STORAGE_FAILED', 'The write was not stored')
      for (const job of jobs) if (!refused.has(job)) refused.set(job, failure)
    }
    for (const job of jobs) {
      if (refused.has(job)) job.reject(refused.get(job))
      else job.resolve()
    }
  }
}
