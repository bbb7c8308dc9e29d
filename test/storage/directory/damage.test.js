import { cpSync, readFileSync, rmSync, statSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { Identity } from '../../../src/index.ts'
import { currentDatabase } from '../../../src/storage/directory/database-files.ts'
import { randomForTest } from '../../support/seed.js'
import { directory, failure, next, record, startPeer, startRelay, valuesOf } from '../../support/world.js'

const databaseOf = (path) => currentDatabase(join(path, 'logs'))

/** Runs a peer on the directory, and gives the codes of its errors. */
async function session(path, work, options) {
  const peer = await startPeer({ directory: path, ...options })
  const errors = record(peer.events, 'error')
  await work?.(peer)
  await new Promise((resolve) => setImmediate(resolve))
  await peer.stop()
  return errors.map(([{ code }]) => code)
}

describe('a database that has lost commits', () => {
  test('does not bring a dropped store back', async () => {
    const path = directory()
    await session(path, async (peer) => (await peer.keyvalue('gone')).put('a', 1))
    const older = readFileSync(databaseOf(path))
    await session(path, async (peer) => (await peer.keyvalue('gone')).drop())
    writeFileSync(databaseOf(path), older)
    expect(await (await startPeer({ directory: path })).listStores()).toEqual([])
  })

  test('does not undo an import that was finished', async () => {
    const [live, path] = [directory(), directory()]
    const peer = await startPeer({ directory: live })
    const store = await peer.eventlog('events')
    await store.add('before')
    await peer.openStores.context.storages.main.withRollback(store.address.root, async () => {
      await store.add('imported')
      await store.close()
    })
    cpSync(live, path, { recursive: true })
    const wal = `${databaseOf(path)}-wal`
    truncateSync(wal, statSync(wal).size - 1)
    expect(valuesOf(await (await startPeer({ directory: path })).eventlog('events'))).toEqual(['before', 'imported'])
  })

  test('does not take the rows of an undone import from an old write-ahead log', async () => {
    const path = directory()
    await session(path)
    const wal = `${databaseOf(path)}-wal`
    let older
    await session(path, async (peer) => {
      const store = await peer.eventlog('events')
      await store.add('before')
      const importing = peer.openStores.context.storages.main.withRollback(store.address.root, async () => {
        await store.add('undone')
        await store.close()
        older = readFileSync(wal)
        throw new Error('A bad row')
      })
      await failure(importing)
      const again = await peer.eventlog('events')
      for (const value of ['after', 'last']) await again.add(value)
    })
    writeFileSync(wal, older)
    const store = await (await startPeer({ directory: path })).eventlog('events')
    expect(valuesOf(store)).toEqual(['before', 'after', 'last'])
  })

  test('takes writes after its write-ahead log was cut short under a running peer', async () => {
    const path = directory()
    await (await (await startPeer({ directory: path })).keyvalue('data')).put('a', randomForTest().bytes(50_000))
    const second = await startPeer({ directory: path, shared: true })
    truncateSync(`${databaseOf(path)}-wal`)
    const store = await second.keyvalue('data')
    await store.put('b', 2)
    expect(store.damage).toMatchObject({ code: 'DAMAGED' })
  })
})

describe('a store whose manifest is lost', () => {
  async function lostPrivateStore() {
    const path = directory()
    await session(path, async (peer) => (await peer.keyvalue('diary', { private: true })).put('a', 1))
    rmSync(databaseOf(path))
    return path
  }

  test('is reported by listStores', async () => {
    expect(await session(await lostPrivateStore(), (peer) => peer.listStores())).toEqual(['DAMAGED'])
  })

  test('is still what its name stands for, also if it is private and that is not said', async () => {
    const peer = await startPeer({ directory: await lostPrivateStore() })
    expect((await peer.keyvalue('diary')).damage).toMatchObject({ code: 'DAMAGED' })
  })
})

describe('identity.key', () => {
  async function withoutKey() {
    const path = directory()
    await session(path)
    const key = join(path, 'identity.key')
    const secret = readFileSync(key, 'utf8')
    rmSync(key)
    return { path, key, secret }
  }

  test('is reported as lost at each start, until it is back', async () => {
    const { path, key, secret } = await withoutKey()
    expect([await session(path), await session(path)]).toEqual([['DAMAGED'], ['DAMAGED']])
    writeFileSync(key, secret)
    expect(await session(path)).toEqual([])
  })

  test('is no longer reported once its note is deleted', async () => {
    const { path } = await withoutKey()
    await session(path)
    rmSync(join(path, 'logs/identity'))
    expect(await session(path)).toEqual([])
  })

  test('is not missed by a peer that is given an identity', async () => {
    const { path } = await withoutKey()
    expect(await session(path, undefined, { identity: await Identity.create() })).toEqual([])
  })

  test('may be replaced by another', async () => {
    const { path, key } = await withoutKey()
    writeFileSync(key, await (await Identity.create()).export())
    expect(await session(path)).toEqual([])
  })

  test('is reported as lost by a relay', async () => {
    const relay = await startRelay({ directory: (await withoutKey()).path })
    expect(await next(relay.events, 'error')).toMatchObject([{ code: 'DAMAGED' }])
  })

  test('is not taken for a newer one when a bit of its version flips', async () => {
    const { path, key, secret } = await withoutKey()
    writeFileSync(key, secret.replace('-1:', '-3:'))
    expect(await failure(startPeer({ directory: path }))).toMatchObject({ code: 'DAMAGED' })
  })
})
