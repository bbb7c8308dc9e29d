import { ignore } from '../base/async/waiting.js'

/** Keeps a store's writes in call order, also while they are paused. */
export class WriteQueue {
  /** Settles when every write so far has. */
  settled: Promise<unknown> = Promise.resolve()
  #held: (() => void)[] = []
  #pauses = 0

  /** The same as `settled`, but `undefined` while a pause holds writes back, so that a caller does not wait for it. */
  get unlessPaused(): Promise<unknown> | undefined {
    return this.#held.length > 0 ? undefined : this.settled
  }

  run<T>(write: () => Promise<T>): Promise<T> {
    const result = this.#pauses === 0 ? write() : new Promise<T>((resolve) => this.#held.push(() => resolve(write())))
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
}
