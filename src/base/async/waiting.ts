import { PlaitError } from '../errors.js'
import { LOCAL } from '../limits.js'
import { checkDuration, checkOptions, invalidArgument } from '../options/arguments.js'
import type { Runtime } from '../runtime.js'

/** How long a call may wait for the network. */
export interface WaitOptions {
  /** Milliseconds until the call rejects with `TIMEOUT`. The default is 30,000; `Infinity` never gives up. */
  timeout?: number
  /** Makes the call reject with `ABORTED`. */
  signal?: AbortSignal
}

/** Begins a wait, and returns the function that cleans up after it. */
export type Watch<T> = (resolve: (value: T) => void, reject: (error: PlaitError) => void) => () => void

export function ignore(): void {}

/** Joins the functions that cancel some timers or watchers into one. */
export function cancelAll(...cancels: (() => void)[]): () => void {
  return () => {
    for (const cancel of cancels) cancel()
  }
}

export function checkWaitOptions(options: WaitOptions | undefined): WaitOptions & { timeout: number } {
  const { timeout, signal } = checkOptions('options', options)
  if (signal !== undefined && typeof signal?.addEventListener !== 'function') {
    throw invalidArgument('signal', 'an AbortSignal', signal)
  }
  if (signal?.aborted) throw aborted(signal)
  return { timeout: checkDuration('timeout', timeout, LOCAL.timeoutMs), signal }
}

function aborted(signal: AbortSignal): PlaitError {
  return new PlaitError('ABORTED', 'The call was aborted by its signal', { cause: signal.reason })
}

/** The waits of one owner, each with a deadline, which all end when the owner closes. */
export class PendingWaits {
  readonly #runtime: Runtime
  readonly #open = new Set<(error: PlaitError) => void>()
  #ended: PlaitError | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** `explain` completes the sentence "Waited 30000 ms …" when time runs out. */
  async until<T>(options: WaitOptions | undefined, explain: () => string, watch: Watch<T>): Promise<T> {
    const { timeout, signal } = checkWaitOptions(options)
    if (this.#ended) throw this.#ended
    const cleanUps: (() => void)[] = []
    try {
      return await new Promise<T>((resolve, reject) => {
        this.#open.add(reject)
        cleanUps.push(() => this.#open.delete(reject))
        if (timeout !== Infinity) {
          const expire = (): void => reject(new PlaitError('TIMEOUT', `Waited ${timeout} ms ${explain()}`))
          cleanUps.push(this.#runtime.setTimer(timeout, expire))
        }
        if (signal) {
          const abort = (): void => reject(aborted(signal))
          signal.addEventListener('abort', abort)
          cleanUps.push(() => signal.removeEventListener('abort', abort))
        }
        cleanUps.push(watch(resolve, reject))
      })
    } finally {
      for (const cleanUp of cleanUps) cleanUp()
    }
  }

  end(error: PlaitError): void {
    this.#ended ??= error
    for (const reject of this.#open) reject(error)
  }
}

/** Resolves to whether `work` was done in time. Rejects if `work` rejects before the time is up. */
export function within(runtime: Runtime, timeoutMs: number, work: Promise<unknown>): Promise<boolean> {
  return new Promise((resolve, reject) => {
    const cancel = runtime.setTimer(timeoutMs, () => resolve(false))
    work.then(() => resolve(true), reject).finally(cancel)
  })
}
