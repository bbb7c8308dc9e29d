// The two kinds of work that add entries to a log: a local write, and a pack from a peer.
import { ignore } from '../base/async/waiting.js'
import { LOCAL } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import type { Batch } from './batch.js'
import type { Entry } from './format/entry.js'
import { decodePack } from './format/pack.js'
import { verifyPack } from './format/signatures.js'

/** A local write. It is composed within the commit, so that no revocation can slip in between. */
export interface WriteRequest<T> {
  /** Roughly its size in bytes. */
  weight: number
  /** Reads what `compose` needs from the stored log, such as parents that are not heads. */
  lookUp?(batch: Batch): Promise<void> | undefined
  /** Whose entries the write may void. It does not build on their future-dated ones, whose date it would inherit. */
  voids?(writer: PublicKey): boolean
  /** Adds the write's entries. It is called again if the log turns out to have changed. */
  compose(batch: Batch): T
}

/** What a commit needs of a job. */
export interface LogJob {
  readonly isLocal?: boolean
  /** The job may build on other entries than the heads, so it shares no commit. */
  readonly isAlone?: boolean
  addTo(batch: Batch): Promise<void> | undefined
}

/** A job in a log's queue. `result` is set by `addTo`, and holds only if the commit then succeeds. */
export abstract class QueuedJob<T> implements LogJob {
  readonly isLocal?: boolean
  readonly weight: number
  readonly done: Promise<T>
  protected result!: T
  #resolve!: (result: T) => void
  #reject!: (error: unknown) => void

  constructor(weight: number) {
    this.weight = weight
    this.done = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
  }

  abstract addTo(batch: Batch): Promise<void> | undefined

  /** Starts the work that needs no batch. */
  prepare?(): Promise<unknown>

  settle(failures: ReadonlyMap<LogJob, unknown>): void {
    if (failures.has(this)) this.#reject(failures.get(this))
    else this.#resolve(this.result)
  }
}

/** Resolves to what `compose` gave, and the position after its entries. */
export class WriteJob<T> extends QueuedJob<{ result: T; end: number }> {
  override readonly isLocal = true
  readonly isAlone: boolean
  readonly #request: WriteRequest<T>
  readonly #beforeWrite: (() => Promise<void> | undefined) | undefined

  constructor(request: WriteRequest<T>, beforeWrite?: () => Promise<void> | undefined) {
    super(request.weight)
    this.isAlone = request.voids !== undefined
    this.#request = request
    this.#beforeWrite = beforeWrite
  }

  /** The usual write waits for nothing, and so gives no promise. */
  addTo(batch: Batch): Promise<void> | undefined {
    const allowed = this.#beforeWrite?.()
    if (allowed || this.#request.lookUp || this.isAlone) return this.#lookUpAndCompose(batch, allowed)
    return void this.#compose(batch)
  }

  async #lookUpAndCompose(batch: Batch, allowed: Promise<void> | undefined): Promise<void> {
    const { lookUp, voids } = this.#request
    await allowed
    await lookUp?.(batch)
    if (voids) await batch.avoidFutureEntries(voids)
    this.#compose(batch)
  }

  #compose(batch: Batch): void {
    this.result = { result: this.#request.compose(batch), end: batch.end }
  }
}

/** Resolves to whether the log now has the whole pack. See `Batch.admit`. */
export class PackJob extends QueuedJob<boolean> {
  readonly #decode: () => Entry[]
  readonly #source: object
  readonly #isNeeded: (hash: Hash) => boolean
  #verified: Promise<Entry[]> | undefined

  /** A small pack is verified at once. A large one waits for its turn, so that many do not block the event loop. */
  constructor(log: Hash, pack: Uint8Array, weight: number, source: object, isNeeded: (hash: Hash) => boolean) {
    super(weight)
    this.#decode = () => decodePack(log, pack)
    this.#source = source
    this.#isNeeded = isNeeded
    if (pack.length < LOCAL.eagerPackBytes) this.prepare().catch(ignore)
  }

  override prepare(): Promise<Entry[]> {
    this.#verified ??= this.#verify()
    return this.#verified
  }

  async addTo(batch: Batch): Promise<void> {
    this.result = await batch.admit(await this.prepare(), this.#source, this.#isNeeded)
  }

  async #verify(): Promise<Entry[]> {
    const entries = this.#decode()
    await verifyPack(entries)
    return entries
  }
}
