import { KeyedMutex } from './keyed-mutex.js'

/** A share in something that stays open until every share is released. */
export interface Lease<Value> {
  value: Value
  release(): Promise<void>
}

/** Things that only one user may open, such as a directory. The first lease of a key opens it, and the last closes it. */
export class Leases<Value> {
  readonly #open = new Map<string, { value: Value; users: number }>()
  readonly #mutex = new KeyedMutex<string>()
  readonly #close: (value: Value) => Promise<void>

  constructor(close: (value: Value) => Promise<void>) {
    this.#close = close
  }

  get values(): Value[] {
    return Array.from(this.#open.values(), ({ value }) => value)
  }

  /** A key that is being closed is opened again only once that is done. */
  acquire(key: string, open: () => Promise<Value>): Promise<Lease<Value>> {
    return this.#mutex.run(key, async () => {
      const shared = this.#open.get(key) ?? { value: await open(), users: 0 }
      this.#open.set(key, shared)
      shared.users++
      const release = (): Promise<void> =>
        this.#mutex.run(key, async () => {
          if (--shared.users > 0) return
          this.#open.delete(key)
          await this.#close(shared.value)
        })
      return { value: shared.value, release }
    })
  }
}
