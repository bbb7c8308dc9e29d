import { ignore } from '../../base/async/waiting.js'

/** Work that is run again whenever it was asked for meanwhile, and never twice at once. */
export class Chore {
  readonly #work: () => Promise<void>
  readonly #failed: (error: unknown) => void
  #running: Promise<void> | undefined
  #next: Promise<void> | undefined

  constructor(work: () => Promise<void>, failed: (error: unknown) => void) {
    this.#work = work
    this.#failed = failed
  }

  /** Settles as the first run does that starts after this call. */
  run(): Promise<void> {
    this.#next ??= Promise.resolve(this.#running).then(() => {
      const done = this.#work()
      const running = done.catch(ignore).then(() => {
        if (this.#running === running) this.#running = undefined
      })
      this.#next = undefined
      this.#running = running
      return done
    })
    return this.#next
  }

  /** The same for a caller that does not wait, so a failure is reported. */
  readonly request = (): void => {
    if (!this.#next) this.run().catch(this.#failed)
  }

  async idle(): Promise<void> {
    while (this.#next || this.#running) await (this.#next ?? this.#running)?.catch(ignore)
  }
}
