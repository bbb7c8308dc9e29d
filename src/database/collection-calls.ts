import { type MaybeAsync, runMaybeAsync } from '../base/async/maybe-async.js'
import { describe, PlaitError } from '../base/errors.js'
import { CollectionRequest, type Options } from './engine/collection-request.js'
import type { Binding } from './engine/engine.js'

export const ONE: Options = { limit: 1 }
/** Ids are matched exactly, whatever the collection's `nocase`. */
export const BY_ID: Options = { nocase: false }

/** What a method does with its checked options. */
export type Work = (request: CollectionRequest) => MaybeAsync<unknown>

export const first = <Doc>(docs: Promise<Doc[]>): Promise<Doc | null> => docs.then(([doc]) => doc ?? null)

/** Runs the calls of one `Collection` in its scope, for as long as it is open. */
export class CollectionCalls {
  readonly binding: Binding
  #isClosed = false

  constructor(binding: Binding) {
    this.binding = binding
  }

  close(): void {
    this.#isClosed = true
    this.binding.collectionRuntime.release()
  }

  /** `known` are the options that the caller may give, and `fixed` those that the method sets itself. */
  run<T>(method: string, options: unknown, known: readonly string[], work: Work, fixed?: Options): Promise<T> {
    return this.binding.scope.call(() =>
      runMaybeAsync(work(new CollectionRequest(this.checkOpen(), method, options, known, fixed))),
    ) as Promise<T>
  }

  checkOpen(): Binding {
    if (!this.#isClosed) return this.binding
    const { name } = this.binding.collectionRuntime
    throw new PlaitError('CLOSED', `The collection ${describe(name)} is closed or dropped. Open it again first`)
  }

  checkOutside(method: string): Binding {
    if (this.binding.scope.kind !== 'transaction') return this.checkOpen()
    throw new PlaitError('UNSUPPORTED', `${method} is not part of a transaction. Call it on db.collection(name)`)
  }
}
