import { expect, test } from 'vitest'
import { verify } from '../../src/backup/index.ts'
import { migrateRelay } from '../../src/relay/index.ts'
import { CHUNK, device, digest, digestOf, noise, sizeOnDisk } from '../support/files.js'
import { runScript } from '../support/processes.js'
import { randomForTest } from '../support/seed.js'
import { query, withPostgres } from '../support/storage/postgres.js'
import { directory, failure, startRelay, until } from '../support/world.js'

const FILES_URL = new URL('../../dist/files/index.js', import.meta.url).href

test('a kill at any moment loses no file that was put, and leaves no bytes of another', async () => {
  const random = randomForTest()
  const [path, size] = [directory(), 12 * CHUNK]
  const refs = []
  for (let round = 0; round < 8; round++) {
    const writer = runScript(
      `const { filesOf } = await import('${FILES_URL}')
      const files = filesOf(await (await PlaitDB.createInstance({ directory: input.path })).keyvalue('site'))
      for (;;) {
        await files.remove(await files.put(new Uint8Array(input.size), { name: 'removed', onProgress: () => print('step') }))
        print(JSON.stringify(await files.put(new Uint8Array(input.size).fill(7), { onProgress: () => print('step') })))
      }`,
      { path, size },
    )
    await writer.line(random.below(70))
    await writer.kill()
    refs.push(...writer.lines.filter((line) => line !== 'step').map((line) => JSON.parse(line)))
  }
  const { files, peer } = await device({ directory: path })
  for (const ref of refs) expect(await digestOf(files.get(ref))).toBe(digest(new Uint8Array(size).fill(7)))
  expect((await verify(peer))[0].problems).toEqual([])
  const { length } = await files.list()
  await peer.stop()
  expect(sizeOnDisk(path)).toBeLessThan(length * size * 1.01 + 3 * CHUNK)
})

test('a file of more chunks than one hash list holds goes through a relay', async () => {
  const relay = await startRelay({ directory: directory() })
  const author = await device({ directory: directory(), peers: [relay.url], store: { private: false } })
  async function* chunks() {
    for (let index = 0; index < 1030; index++) yield noise(CHUNK, index)
  }
  const ref = await author.files.put(chunks())
  await author.files.uploaded()
  const { files } = await device({ peers: [relay.url], address: author.address })
  const range = { start: 1023 * CHUNK, end: 1025 * CHUNK }
  expect(await digestOf(files.stream(ref, range))).toBe(digest(Buffer.concat([noise(CHUNK, 1023), noise(CHUNK, 1024)])))
})

withPostgres('files in a cluster', (postgres) => {
  test('each relay serves what another has taken, counts it, and frees it', async () => {
    const url = await postgres.newDatabase()
    const options = { postgres: url, limits: { storeBytes: 20 * CHUNK } }
    const [one, other] = [await startRelay(options), await startRelay(options)]
    const author = await device({ peers: [one.url] })
    await author.store.synced()
    const { identity } = author.peer
    const keeper = await device({ peers: [other.url], address: author.address, identity, files: { keepAll: true } })
    keeper.store.events.on('error', () => {})
    const ref = await author.files.put(noise(12 * CHUNK))
    await until(() => keeper.storage.fileBytes === author.storage.fileBytes)
    expect(await digestOf(keeper.files.get(ref))).toBe(digest(noise(12 * CHUNK)))
    expect(Math.floor((await (await startRelay(options)).status()).bytes / CHUNK)).toBe(12)
    await keeper.files.put(noise(12 * CHUNK, 1))
    expect((await failure(keeper.files.uploaded())).code).toBe('LIMIT_EXCEEDED')
    await author.files.remove(ref)
    await until(async () => (await keeper.files.list()).every(({ uploaded }) => uploaded))
    await one.remove(author.address)
    expect(await query(url, "SELECT log FROM plaitdb_records WHERE log LIKE 'file%'")).toEqual([])
  })

  test("a relay's files move into a cluster with it", async () => {
    const [url, path] = [await postgres.newDatabase(), directory()]
    const single = await startRelay({ directory: path })
    const author = await device({ peers: [single.url] })
    const [ref, removed] = [await author.files.put(noise(5 * CHUNK)), await author.files.put(noise(1))]
    await author.files.remove(removed)
    await author.files.uploaded()
    await single.close()
    for (const _ of [1, 2]) expect((await migrateRelay({ directory: path, postgres: url })).failures).toEqual([])
    const { files } = await device({ peers: [(await startRelay({ postgres: url })).url], address: author.address })
    expect(await digestOf(files.get(ref))).toBe(digest(noise(5 * CHUNK)))
    expect((await failure(files.get(removed))).message).toMatch('has been removed')
  })
})
