// The work that adds entries to a log. A local write is here, and a pack from a peer is in ingest.ts.
import type { PublicKey } from '../crypto/backend.js'
import type { Batch } from './batch.js'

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
