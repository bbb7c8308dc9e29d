import { describe, onTestFinished } from 'vitest'
import { LevelStorage } from '../../src/storage/level/storage.ts'
import { MemoryStorage } from '../../src/storage/memory-storage.ts'
import { PostgresStorage } from '../../src/storage/postgres/storage.ts'
import { withPostgres } from '../support/storage/postgres.js'
import { storageSuite } from '../support/storage/storage-suite.js'
import { directory } from '../support/world.js'

describe('memory', () => {
  storageSuite(async () => {
    const storage = new MemoryStorage()
    return { storage, reopen: async () => storage }
  })
})

describe('LevelDB', () => {
  storageSuite(async () => {
    const path = directory()
    const open = async () => {
      const storage = await LevelStorage.open(path)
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
