import { ignore } from '../base/async/waiting.js'
import type { Hash } from '../codec/cid.js'
import type { Batch } from '../log/batch.js'
import { splitPayload } from '../log/format/chunking.js'
import type { Entry } from '../log/format/entry.js'
import { weightOf } from '../log/format/pack.js'
import type { WriteRequest } from '../log/jobs.js'
import type { Log } from '../log/log.js'
import type { StoreEventEmitter } from './event-emitter.js'
import type { Membership } from './members/membership.js'
import type { Materializer } from './views/materializer.js'

interface Parts {
  readonly log: Log
  readonly membership: Membership
  readonly materializer: Materializer
  readonly emitter: StoreEventEmitter
  checkOpen(): void
}

/** Makes a store's writes. They start in call order, also after a pause, and each resolves once the view shows it. */
export class StoreWriter {
  /** Settles when every write so far has. */
  settled: Promise<unknown> = Promise.resolve()
  /** The position after this device's last write. */
  end = 0
  readonly #parts: Parts
  readonly #held: (() => void)[] = []
  #pauses = 0

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** The same as `settled`, but `undefined` while a pause holds writes back, so that a caller does not wait for it. */
  get unlessPaused(): Promise<unknown> | undefined {
    return this.#held.length > 0 ? undefined : this.settled
  }

  /** Stores one operation. */
  async write(payload: Uint8Array, lookUp?: WriteRequest<unknown>['lookUp']): Promise<Hash> {
    this.#parts.checkOpen()
    return (await this.track(() => this.appendData([payload], lookUp)))[0]
  }

  /** Counts `work` as a write that has started: a pause holds it back, and a close waits for it. */
  track<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#pauses === 0 ? work() : new Promise<T>((resolve) => this.#held.push(() => resolve(work())))
    const earlier = this.settled
    this.settled = result.then(
      () => earlier,
      () => earlier,
    )
    return result
  }

  /** Holds back new writes until `work` has settled. */
  async pausedFor(work: Promise<void>): Promise<void> {
    this.#pauses++
    await work.catch(ignore)
    if (--this.#pauses === 0) for (const start of this.#held.splice(0)) start()
    return work
  }

  /** Makes an entry of each payload, and stores all of them or none. Call it only inside work that is tracked. */
  async appendData(payloads: readonly Uint8Array[], lookUp?: WriteRequest<unknown>['lookUp']): Promise<Hash[]> {
    const { membership, emitter } = this.#parts
    const compose = (batch: Batch): Entry[] => {
      const signer = membership.signerFor('write', batch.permissions)
      return payloads.map((payload) => {
        const parts = splitPayload(membership.keyring?.seal(batch, signer, payload) ?? payload)
        return parts.map((part) => batch.write(part, signer))[parts.length - 1]
      })
    }
    const weight = payloads.reduce((total, payload) => total + weightOf({ payload, parents: [] }), 0)
    return (await this.append({ weight, lookUp, compose })).map((entry, index) => {
      emitter.wrote(entry, payloads[index])
      return entry.hash
    })
  }

  /** Stores any entries. Call it only inside work that is tracked. */
  async append<T>(request: WriteRequest<T>): Promise<T> {
    const { log, materializer } = this.#parts
    if (materializer.halted) throw materializer.halted
    const { result, end } = await log.append(request)
    this.end = end
    const applied = materializer.reached(end)
    if (applied) await applied
    return result
  }
}
