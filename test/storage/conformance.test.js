import { describe, onTestFinished } from 'vitest'
import { LevelStorage } from '../../src/storage/level-storage.ts'
import { MemoryStorage } from '../../src/storage/memory-storage.ts'
import { storageSuite } from '../support/storage-suite.js'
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
