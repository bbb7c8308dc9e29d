import { platform } from '#platform'
import { ignore } from '../base/async/waiting.js'
import { checkText } from '../base/options/arguments.js'
import type { Storage } from '../storage/storage.js'

/** A storage that stays open until `release` is called. */
export interface Lease {
  storage: Storage
  release(): Promise<void>
}

interface Shared {
  storage: Promise<Storage>
  users: number
  closed: Promise<void> | undefined
}

/** A peer's own storage, and those of stores that were given another directory. */
export class StoragePool {
  readonly main: Storage
  readonly #directory: string | undefined
  readonly #others = new Map<string, Shared>()

  /** `directory` is where `main` is, if it is on disk. */
  constructor(main: Storage, directory: string | undefined) {
    this.main = main
    this.#directory = directory
  }

  /** Names the place that a store's `directory` option means. The peer's own storage has no name. */
  placeOf(directory: unknown): string | undefined {
    const place = directory === undefined ? undefined : platform.locate(checkText('directory', directory))
    return place === this.#directory ? undefined : place
  }

  async lease(place: string | undefined): Promise<Lease> {
    if (place === undefined) return { storage: this.main, release: async () => {} }
    let shared = this.#others.get(place)
    if (!shared || shared.closed) {
      const storage = Promise.resolve(shared?.closed).then(() => platform.openStorage(place))
      shared = { storage, users: 0, closed: undefined }
      this.#others.set(place, shared)
    }
    const held = shared
    held.users++
    const release = async (): Promise<void> => {
      if (--held.users > 0) return
      held.closed = held.storage.then((storage) => storage.close()).catch(ignore)
      await held.closed
      if (this.#others.get(place) === held) this.#others.delete(place)
    }
    try {
      return { storage: await held.storage, release }
    } catch (error) {
      await release()
      throw error
    }
  }

  async with<T>(place: string | undefined, action: (storage: Storage) => Promise<T>): Promise<T> {
    const { storage, release } = await this.lease(place)
    return action(storage).finally(release)
  }
}
