import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { filesOf } from '../../../src/files/index.ts'
import { CHUNK, device, digest, digestOf, noise, sizeOnDisk } from '../../support/files.js'
import { ask, fetchFrom } from '../../support/network/relays.js'
import { blocksOf } from '../../support/pages.js'
import { COMMAND, run, runCommand } from '../../support/processes.js'
import { confirmed, SECRET } from '../../support/pruning.js'
import { loadRelease, withRelease } from '../../support/release.js'
import { query, withPostgres } from '../../support/storage/postgres.js'
import { refuse, withSeaweedfs } from '../../support/storage/seaweedfs.js'
import { directory, failure, record, startPeer, startRelay, until } from '../../support/world.js'

const FILE_BYTES = 5 * CHUNK + 100
const text = (variant) => Buffer.from(noise(60_000, variant)).toString('hex')
const codesOf = (errors) => [...new Set(errors.map(([{ code }]) => code))]
const healthOf = async (relay) => (await ask(`${relay.url}/healthz`)).status

/** A store with one file and one large value, whose device has gone. */
async function leaveStore(url, variant = 0) {
  const { peer, store, files, address } = await device({ peers: [url] })
  const ref = await files.put(noise(FILE_BYTES, variant))
  await store.put('file', ref)
  await store.put('text', text(variant))
  await Promise.all([store.synced(), files.uploaded()])
  await peer.stop()
  return { address, ref, variant }
}

async function expectWhole(url, { address, ref, variant }) {
  const store = await fetchFrom(url, address)
  expect(store.get('text') === text(variant)).toBe(true)
  expect(await digestOf(filesOf(store).get(ref))).toBe(digest(noise(FILE_BYTES, variant)))
}

/** The code of what a relay reports when a device asks it for a store. */
async function refusalAt(relay, address) {
  const errors = record(relay.events, 'error')
  const peer = await startPeer({ peers: [relay.url] })
  await failure(peer.open(address, { timeout: 500 }).then((store) => store.synced({ timeout: 500 })))
  await until(() => errors.length > 0)
  return codesOf(errors)
}

withSeaweedfs('a relay with an object store', (server) => {
  function behaviours(newDatabase) {
    async function world() {
      const [place, database] = [await server.newPlace(), await newDatabase()]
      const start = (options) => startRelay({ ...database, objectStore: place.options, pruneAfterMs: 0, ...options })
      return { place, database, start, proxy: place.proxy }
    }

    test('old data stays readable, new data goes to the bucket, and removing a store empties that', async () => {
      const { place, database, start } = await world()
      const before = await start({ objectStore: undefined })
      const old = await leaveStore(before.url, 1)
      await before.close()
      const first = await start()
      const blockFileBytes = () => database.directory && sizeOnDisk(join(database.directory, 'files'))
      const held = blockFileBytes()
      const added = await leaveStore(first.url, 2)
      expect([(await place.keys('/file-')).length, (await place.keys()).length, blockFileBytes()]).toEqual([5, 6, held])
      await first.close()
      expect((await failure(start({ objectStore: undefined }))).message).toMatch(/partly in an object store/)
      const relay = await start()
      for (const left of [old, added]) await expectWhole(relay.url, left)
      for (const { address } of [old, added]) await relay.remove(address)
      expect(await place.keys()).toEqual([])
    })

    test('nothing is acknowledged while the bucket refuses, and all is once it is back', async () => {
      const { place, proxy, start } = await world()
      const relay = await start()
      const errors = record(relay.events, 'error')
      const { store, files, address } = await device({ peers: [relay.url] })
      await store.synced()
      expect(await healthOf(relay)).toBe(200)
      proxy.fault = ({ method, response }) => method === 'PUT' && refuse(response)
      const ref = await files.put(noise(FILE_BYTES))
      await store.put('text', text(0))
      const outcomes = await Promise.allSettled([store.synced({ timeout: 1000 }), files.uploaded({ timeout: 1000 })])
      expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'rejected'])
      await until(() => errors.length > 0)
      expect([await healthOf(relay), await place.keys(), codesOf(errors)]).toEqual([503, [], ['STORAGE_FAILED']])
      proxy.fault = undefined
      await until(() => Promise.all([store.synced(), files.uploaded()]).catch(() => false))
      expect(await healthOf(relay)).toBe(200)
      await expectWhole(relay.url, { address, ref, variant: 0 })
    })

    test('an outage during reads loses nothing', async () => {
      const { proxy, start } = await world()
      const first = await start()
      const left = await leaveStore(first.url)
      await first.close()
      const relay = await start()
      const errors = record(relay.events, 'error')
      const refuseReads = (part) => {
        proxy.fault = ({ method, url, response }) => method === 'GET' && url.includes(part) && refuse(response)
      }
      refuseReads('/file-')
      await failure(filesOf(await fetchFrom(relay.url, left.address)).get(left.ref, { timeout: 500 }))
      refuseReads('/logs/')
      expect(await refusalAt(relay, left.address)).toEqual(['STORAGE_FAILED'])
      proxy.fault = undefined
      await expectWhole(relay.url, left)
      expect(codesOf(errors)).toEqual(['STORAGE_FAILED'])
    })

    test('removing a file deletes its objects', async () => {
      const { place, start } = await world()
      const { files } = await device({ peers: [(await start()).url] })
      const ref = await files.put(noise(FILE_BYTES))
      await files.uploaded()
      expect(await place.keys()).toHaveLength(5)
      await files.remove(ref)
      await until(async () => (await place.keys()).length === 0)
    })

    test('an erasure is confirmed only once its objects are gone, after a refusal and a kill', async () => {
      const { place, database, proxy } = await world()
      const [[name, value]] = Object.entries(database)
      const flags = ['relay', '--port', '0', `--${name}`, value, '--object-store', place.url, '--prune-after', '0s']
      const killed = runCommand(flags, { env: place.env })
      const peer = await startPeer({ peers: [await killed.line(0)], pruneAfterMs: 0 })
      const store = await peer.docs('people')
      await store.putAll([
        { _id: 'gone', note: SECRET },
        { _id: 'kept', note: text(0) },
      ])
      await store.synced()
      expect(await place.keysWith(SECRET)).toHaveLength(1)
      proxy.fault = ({ method, response }) => method === 'DELETE' && refuse(response)
      await store.erase('gone')
      await until(() => killed.stderr.includes('Cannot prune'))
      await confirmed(store, 1)
      expect((await store.checkpoints.list())[0].confirmed).toHaveLength(1)
      expect(await place.keysWith(SECRET)).toHaveLength(1)
      await killed.kill()
      proxy.fault = undefined
      const url = await runCommand(flags, { env: place.env }).line(0)
      await peer.connect(url)
      await confirmed(store, 2)
      expect(await place.keysWith(SECRET)).toEqual([])
      // The checkpoint's carrier.
      expect(await place.keysWith(text(0))).toHaveLength(1)
      expect((await fetchFrom(url, store.address)).get('').map(({ _id }) => _id)).toEqual(['kept'])
      expect(killed.stderr).not.toContain(place.env.AWS_ACCESS_KEY_ID)
    })

    test('an erasure waits for the objects of a file whose removal has failed', async () => {
      const { place, proxy, start } = await world()
      const relay = await start()
      const errors = record(relay.events, 'error')
      const { store, files } = await device({ peers: [relay.url], pruneAfterMs: 0 })
      const ref = await files.put(noise(FILE_BYTES))
      await store.put('photo', ref)
      await Promise.all([store.synced(), files.uploaded()])
      proxy.fault = ({ method, response }) => method === 'DELETE' && refuse(response)
      await files.remove(ref)
      await until(() => proxy.requests.some(({ method, url }) => method === 'DELETE' && url.includes('/file-')))
      await store.erase('photo')
      await until(() => errors.some(([{ message }]) => message.startsWith('Cannot prune')))
      proxy.fault = undefined
      await confirmed(store, 2)
      expect(await place.keys()).toEqual([])
    })

    test('altered objects are reported and never served, and a device that has the data mends them', async () => {
      const { place, start } = await world()
      const first = await start()
      const { peer, store, files, address } = await device({ peers: [first.url] })
      const ref = await files.put(noise(FILE_BYTES))
      await store.put('text', text(0))
      await Promise.all([store.synced(), files.uploaded()])
      await first.close()
      for (const key of await place.keys()) await place.put(key, (await place.get(key)).reverse())
      const relay = await start()
      const errors = record(relay.events, 'error')
      await peer.connect(relay.url)
      const copy = await (await startPeer({ peers: [relay.url] })).open(address)
      await until(() => copy.get('text') === text(0))
      expect(await digestOf(filesOf(copy).get(ref))).toBe(digest(noise(FILE_BYTES)))
      expect(codesOf(errors)).toEqual(['DAMAGED'])
    })
  }

  describe('beside a directory', () => behaviours(() => ({ directory: directory() })))

  test('the command of docs/object-store.md runs', async () => {
    const [place, cwd] = [await server.newPlace(), directory()]
    const script = blocksOf('docs/object-store.md', 'sh')[1].replace(/s3:[^']+/, place.url)
    const command = `plaitdb() { exec '${process.execPath}' '${COMMAND}' "$@"; }\n${script}`
    await leaveStore(await run('bash', ['-ec', command], { cwd, env: { ...place.env, PLAITDB_PORT: '0' } }).line(0))
    expect(await place.keys()).toHaveLength(6)
  })

  test("a command on the relay's directory refuses what is in the bucket, and harms nothing", async () => {
    const options = { directory: directory(), objectStore: (await server.newPlace()).options }
    const first = await startRelay(options)
    const left = await leaveStore(first.url)
    await first.close()
    const backup = runCommand(['backup', join(directory(), 'all.car'), '--directory', options.directory])
    expect((await backup.ended).code).toBe(1)
    expect(backup.stderr).toMatch(/newer PlaitDB/)
    await expectWhole((await startRelay(options)).url, left)
  })

  test('memory is refused', async () => {
    const { options } = await server.newPlace()
    expect((await failure(startRelay({ storage: 'memory', objectStore: options }))).code).toBe('INVALID_ARGUMENT')
  })

  withPostgres('beside PostgreSQL', (postgres) => {
    behaviours(async () => ({ postgres: await postgres.newDatabase() }))

    test('a cluster shares the bucket, and its tables hold only pointers', async () => {
      const options = { postgres: await postgres.newDatabase(), objectStore: (await server.newPlace()).options }
      const [one, other] = await Promise.all([startRelay(options), startRelay(options)])
      await expectWhole(other.url, await leaveStore(one.url))
      const [{ bytes }] = await query(options.postgres, 'SELECT sum(octet_length(bytes)) AS bytes FROM plaitdb_records')
      expect(Number(bytes)).toBeLessThan(10_000)
    })

    test('quotas count the bytes in the bucket, and cease to once those are erased', async () => {
      const objectStore = (await server.newPlace()).options
      const relay = await startRelay({ postgres: await postgres.newDatabase(), objectStore, pruneAfterMs: 0 })
      const { store, files } = await device({ peers: [relay.url], pruneAfterMs: 0 })
      await files.put(noise(FILE_BYTES))
      await store.put('text', text(0))
      await Promise.all([store.synced(), files.uploaded()])
      const besideFile = async () => Math.floor(((await relay.status()).bytes - FILE_BYTES) / 20_000) * 20_000
      expect(await besideFile()).toBe(text(0).length)
      await store.erase('text')
      await confirmed(store, 2)
      expect(await besideFile()).toBe(0)
    })

    test('a relay that still runs without the option takes nothing for damage', async () => {
      const url = await postgres.newDatabase()
      const without = await startRelay({ postgres: url })
      const errors = record(without.events, 'error')
      const relay = await startRelay({ postgres: url, objectStore: (await server.newPlace()).options })
      const left = await leaveStore(relay.url)
      expect(await refusalAt(without, left.address)).toEqual(['UNSUPPORTED'])
      const { store, files, address } = await device({ peers: [relay.url] })
      const ref = await files.put(noise(FILE_BYTES))
      await Promise.all([store.synced(), files.uploaded()])
      await failure(filesOf(await fetchFrom(without.url, address)).get(ref, { timeout: 500 }))
      expect(codesOf(errors)).not.toContain('DAMAGED')
      await expectWhole(relay.url, left)
    })

    test.each([false, true])('a migration fills the bucket (the directory has used it: %s)', async (hasUsed) => {
      const [place, path, url] = [await server.newPlace(), directory(), await postgres.newDatabase()]
      const single = await startRelay({ directory: path, objectStore: hasUsed ? place.options : undefined })
      const left = await leaveStore(single.url)
      await single.close()
      const flags = ['relay', 'migrate', '--directory', path, '--postgres', url, '--object-store', place.url]
      expect((await runCommand(flags, { env: place.env }).ended).code).toBe(0)
      expect(await place.keys('/file-')).toHaveLength(hasUsed ? 10 : 5)
      expect(await place.keys('/marker')).toHaveLength(hasUsed ? 2 : 1)
      await expectWhole((await startRelay({ postgres: url, objectStore: place.options })).url, left)
    })

    withRelease('and the release', () => {
      test('refuses such a store, and leaves it whole', async () => {
        const url = await postgres.newDatabase()
        const relay = await startRelay({ postgres: url, objectStore: (await server.newPlace()).options })
        const left = await leaveStore(relay.url)
        const released = await (await loadRelease()).createRelay({ postgres: url, port: 0 })
        expect(await refusalAt(released, left.address).finally(() => released.close())).toEqual(['UNSUPPORTED'])
        await expectWhole(relay.url, left)
      })
    })
  })
})
