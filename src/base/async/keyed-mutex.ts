import { ignore } from './waiting.js'

/** Runs the work for each key one at a time, in call order. */
export class KeyedMutex<Key> {
  readonly #last = new Map<Key, Promise<unknown>>()

  run<T>(key: Key, work: () => Promise<T>): Promise<T> {
    const result = (this.#last.get(key) ?? Promise.resolve()).then(work)
    const turn: Promise<unknown> = result
      .catch(ignore)
      .then(() => this.#last.get(key) === turn && this.#last.delete(key))
    this.#last.set(key, turn)
    return result
  }

  /** Resolves when the work so far has settled. */
  async idle(): Promise<void> {
    await Promise.all(this.#last.values())
  }
}
