import { resolve } from 'node:path'
import { ignore } from '../../base/async/waiting.js'
import { mistake, type PlaitError } from '../../base/errors.js'
import { type Runtime, systemRuntime } from '../../base/runtime.js'
import type { OwnKeystore } from '../../crypto/identity/keystore.js'
import { openDirectory } from '../../storage/directory/host.js'
import { fileKeystore } from '../../storage/files/keystore.js'
import { MemoryStorage } from '../../storage/memory-storage.js'
import { databaseIdOf } from '../../storage/objects/binding.js'
import { checkObjectStore, type ObjectStoreSettings } from '../../storage/objects/options.js'
import { keepSweeping } from '../../storage/objects/sweeps.js'
import { checkStorage, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { UsageSource } from '../hosting/usage.js'
import type { RelayOptions } from '../options.js'
import { storageKeystore } from './shared.js'

export const DEFAULT_DIRECTORY = './plaitdb-relay'

/** Where a relay keeps its logs and its identity. */
export interface StorageBackend {
  storage: Storage
  keystore: OwnKeystore
  usageSource?: UsageSource
  /** Rejects if the storage cannot take writes, for a reason that a read does not show. */
  check?(): Promise<void>
  /** Says who hears of failures in the background. */
  reportTo?(report: (error: PlaitError) => void): void
  close(): Promise<void>
}

type StorageOptions = Pick<
  RelayOptions,
  'directory' | 'postgres' | 'objectStore' | 'storage' | 'onMigrationProgress'
> & {
  runtime?: Runtime
  /** For a storage that is only read: `objectStore` counts only if the storage already uses one. */
  isSource?: boolean
}

export async function openStorageBackend(options: StorageOptions, fsync: boolean): Promise<StorageBackend> {
  const { objectStore, runtime = systemRuntime, isSource } = options
  const settings = objectStore === undefined ? undefined : checkObjectStore(objectStore, process.env)
  if (settings && options.storage === 'memory')
    throw mistake("objectStore cannot go with storage: 'memory', which would leave its objects behind at each stop")
  const backend = await openDatabase(options, fsync)
  try {
    const usesObjects = (await databaseIdOf(backend.storage)) !== undefined
    if (settings && (usesObjects || !isSource)) return await withObjectStore(backend, settings, runtime)
    if (!usesObjects) return backend
    throw mistake("This relay's data is partly in an object store. Name that with objectStore, or --object-store")
  } catch (error) {
    await backend.close().catch(ignore)
    throw error
  }
}

async function withObjectStore(
  backend: StorageBackend,
  settings: ObjectStoreSettings,
  runtime: Runtime,
): Promise<StorageBackend> {
  const { ObjectStorage } = await import('../../storage/objects/storage.js')
  const storage = await ObjectStorage.open(backend.storage, settings, runtime)
  let report: (error: PlaitError) => void = ignore
  const stopSweeping = keepSweeping(
    runtime,
    () => storage.sweep(),
    (error) => report(error),
  )
  return {
    ...backend,
    storage,
    check: async () => void (await Promise.all([backend.check?.(), storage.check()])),
    reportTo(listener) {
      report = listener
    },
    async close() {
      stopSweeping()
      await storage.close()
      await backend.close()
    },
  }
}

async function openDatabase(
  { directory = DEFAULT_DIRECTORY, postgres, storage: own, onMigrationProgress }: StorageOptions,
  fsync: boolean,
): Promise<StorageBackend> {
  if (own !== undefined) {
    const storage = own === 'memory' ? new MemoryStorage() : checkStorage(own)
    return { storage, keystore: storageKeystore(storage, fsync), close: async () => {} }
  }
  if (postgres === undefined) {
    const storage = await openDirectory(resolve(directory), { onMigrationProgress })
    return {
      storage,
      keystore: fileKeystore(resolve(directory)),
      close: () => wrapStorageErrors(() => storage.close()),
    }
  }
  const { PostgresStorage } = await import('../../storage/postgres/storage.js')
  const storage = await PostgresStorage.open(postgres)
  return {
    storage,
    keystore: storageKeystore(storage, true),
    usageSource: storage.usage,
    check: () => storage.checkWritable(),
    close: () => storage.close(),
  }
}
