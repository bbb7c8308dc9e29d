import { resolve } from 'node:path'
import type { OwnKeystore } from '../../crypto/identity/keystore.js'
import { openDirectory } from '../../storage/directory/host.js'
import { fileKeystore } from '../../storage/files/keystore.js'
import { MemoryStorage } from '../../storage/memory-storage.js'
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
  close(): Promise<void>
}

type StorageOptions = Pick<RelayOptions, 'directory' | 'postgres' | 'objectStore' | 'storage' | 'onMigrationProgress'>

export async function openStorageBackend(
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
