import { join } from 'node:path'
import { describe, onTestFinished } from 'vitest'
import { openSqlite } from '../../src/storage/directory/drivers.ts'
import { openDirectory } from '../../src/storage/directory/host.ts'
import { MemoryStorage } from '../../src/storage/memory-storage.ts'
import { PostgresStorage } from '../../src/storage/postgres/storage.ts'
import { sqliteStorage } from '../../src/storage/sqlite/index.ts'
import { withPostgres } from '../support/storage/postgres.js'
import { storageSuite } from '../support/storage/storage-suite.js'
import { directory } from '../support/world.js'

describe('memory', () => {
  storageSuite(async () => {
    const storage = new MemoryStorage()
    return { storage, reopen: async () => storage }
  })
})

describe.each([
  ['a directory', openDirectory],
  ["the app's own SQLite", (path) => sqliteStorage(openSqlite(join(path, 'app.db')))],
])('%s', (_, openAt) => {
  storageSuite(async () => {
    const path = directory()
    const open = async () => {
      const storage = await openAt(path)
      onTestFinished(() => storage.close())
      return storage
    }
    const storage = await open()
    return { storage, reopen: () => storage.close().then(open) }
  })
})

withPostgres('PostgreSQL', (postgres) => {
  storageSuite(async () => {
    const url = await postgres.newDatabase()
    const open = async () => {
      const storage = await PostgresStorage.open(url)
      onTestFinished(() => storage.close())
      return storage
    }
    const storage = await open()
    return { storage, reopen: () => storage.close().then(open) }
  })
})
