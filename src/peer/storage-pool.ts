import { type Lease, Leases } from '../base/async/leases.js'
import { ignore } from '../base/async/waiting.js'
import { checkText } from '../base/options/arguments.js'
import type { DirectoryOptions, Storage } from '../storage/storage.js'
import type { Platform } from './platform.js'

/** A peer's own storage, and those of stores that were given another directory. */
export class StoragePool {
  readonly main: Storage
  readonly #platform: Platform
  readonly #directory: string | undefined
  readonly #options: DirectoryOptions
  readonly #others = new Leases<Storage>((storage) => storage.close().catch(ignore))

  /** `directory` is where `main` is, if it is on disk. */
  constructor(platform: Platform, main: Storage, directory: string | undefined, options: DirectoryOptions) {
    this.#platform = platform
    this.#options = options
    this.main = main
    this.#directory = directory
  }

  /** Names the place that a store's `directory` option means. The peer's own storage has no name. */
  placeOf(directory: unknown): string | undefined {
    const place = directory === undefined ? undefined : this.#platform.locate(checkText('directory', directory))
    return place === this.#directory ? undefined : place
  }

  async lease(place: string | undefined): Promise<Lease<Storage>> {
    if (place === undefined) return { value: this.main, release: async () => {} }
    return this.#others.acquire(place, () => this.#platform.openStorage(place, this.#options))
  }

  async with<T>(place: string | undefined, action: (storage: Storage) => Promise<T>): Promise<T> {
    const { value: storage, release } = await this.lease(place)
    return action(storage).finally(release)
  }
}
