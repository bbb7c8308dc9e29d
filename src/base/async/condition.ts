import type { Runtime } from '../runtime.js'

/** Lets code wait until a test holds. The owner calls `notify` whenever something that such a test reads has changed. */
export class Condition {
  readonly #checks = new Set<() => void>()

  /** Calls `check` at each `notify`. Returns a cancel. */
  watch(check: () => void): () => void {
    this.#checks.add(check)
    return () => this.#checks.delete(check)
  }

  /** Resolves once `test` holds, which may be at once. It has no deadline, so the test must hold when its owner stops. */
  until(test: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      if (test()) return resolve()
      const cancel = this.watch(() => {
        if (!test()) return
        cancel()
        resolve()
      })
    })
  }

  /** Resolves once `test` holds, or the time is up. */
  async untilOrTimeout(test: () => boolean, runtime: Runtime, timeoutMs: number): Promise<void> {
    let isOver = false
    const cancel = runtime.setTimer(timeoutMs, () => {
      isOver = true
      this.notify()
    })
    await this.until(() => isOver || test())
    cancel()
  }

  notify(): void {
    for (const check of this.#checks) check()
  }
}
