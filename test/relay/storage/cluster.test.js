import { join } from 'node:path'
import { expect, onTestFinished, test } from 'vitest'
import { createRelay } from '../../../src/relay/index.ts'
import { PostgresStorage } from '../../../src/storage/postgres/storage.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { namesIn, read, textOf } from '../../support/documents.js'
import { startForwarder } from '../../support/network/forwarder.js'
import { fetchFrom, inRoom, refusalOf } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { randomForTest } from '../../support/seed.js'
import { freePort, query, withPostgres } from '../../support/storage/postgres.js'
import {
  ANYONE,
  converged,
  directory,
  failure,
  next,
  startPeer,
  startRelay,
  times,
  until,
} from '../../support/world.js'

withPostgres('relays on one PostgreSQL database', (postgres) => {
  async function cluster(options, count = 2) {
    const url = await postgres.newDatabase()
    return Object.assign(await Promise.all(times(count, () => startRelay({ postgres: url, ...options }))), { url })
  }

  const through = async (url, isCut) =>
    url.replace(/:(\d+)\//, `:${await startForwarder(() => Number(new URL(url).port), isCut)}/`)

  test('start together on an empty one, with one identity, and every table is keyed by log', async () => {
    const relays = await cluster({}, 6)
    expect(new Set(relays.map(({ id }) => id)).size).toBe(1)
    const keys = await query(
      relays.url,
      `SELECT relname, (SELECT attname FROM pg_index JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[0]
         WHERE indrelid = pg_class.oid AND indisprimary) AS first
       FROM pg_class WHERE relkind = 'r' AND relnamespace = 'public'::regnamespace ORDER BY 1`,
    )
    expect(keys).toEqual(
      ['index', 'listeners', 'logs', 'records', 'snapshots'].map((name) => ({
        relname: `plaitdb_${name}`,
        first: 'log',
      })),
    )
  })

  test('refuse a newer layout and an unreachable server, without showing the password', async () => {
    const { url } = await cluster({}, 1)
    await query(url, "UPDATE plaitdb_logs SET tip = 2 WHERE log = 'layout'")
    expect(await failure(createRelay({ postgres: url, port: 0 }))).toMatchObject({
      code: 'UNSUPPORTED',
      message: expect.stringMatching(/layout 2.*upgrade/),
    })
    const port = await freePort()
    expect(
      await failure(createRelay({ postgres: `postgres://ann:secret@127.0.0.1:${port}/db`, port: 0 })),
    ).toMatchObject({
      code: 'STORAGE_FAILED',
      message: `PostgreSQL failed: connect ECONNREFUSED 127.0.0.1:${port}`,
    })
  })

  test('carry writes, invites and presence from one to another', async () => {
    const [one, two] = await cluster()
    const [laptop, phone] = [await startPeer({ peers: [one.url] }), await startPeer({ peers: [two.url] })]
    const notes = await openDocument(laptop, 'notes', { private: true })
    // An invite names its maker's relay, so the same identity makes this one on the other.
    const elsewhere = await startPeer({ identity: laptop.identity, peers: [two.url] })
    const there = await openDocument(elsewhere, 'notes', { private: true })
    const throughTwo = await there.invite()
    await elsewhere.stop()
    const copy = await phone.join(throughTwo)
    expect(phone.connections.map(({ url }) => url)).toEqual([two.url])
    textOf(notes).insert(0, 'laptop ')
    textOf(copy).insert(0, 'phone ')
    copy.awareness.setLocalStateField('name', 'x'.repeat(15_000))
    await until(() => read(notes).length === 13 && read(copy) === read(notes) && namesIn(notes)[0]?.length === 15_000)
  })

  test('serve one room together, with awareness', async () => {
    const relays = await cluster()
    const clients = await Promise.all(relays.map(({ url }) => inRoom(url, 'room')))
    for (const [at, client] of clients.entries()) {
      client.awareness.setLocalStateField('name', `client ${at}`)
      for (let count = 0; count < 50; count++) textOf(client).insert(0, String(at))
    }
    await until(() => clients.every((client) => read(client).length === 100 && namesIn(client).length === 2))
    expect(read(clients[0])).toBe(read(clients[1]))
    clients[0].destroy()
    await until(() => namesIn(clients[1]).length === 1)
  })

  test('tell each other of a commit by notification, before any poll', async () => {
    const url = await postgres.newDatabase()
    const isPoll = (bytes) => bytes.includes('stamps')
    const [one, two] = [await PostgresStorage.open(url), await PostgresStorage.open(await through(url, isPoll))]
    onTestFinished(() => Promise.all([one.close(), two.close()]))
    const heard = []
    two.watch('a', (signal) => heard.push(signal?.length))
    await two.summary('a')
    await one.append('a', { after: 0, records: [{ end: 1, bytes: Uint8Array.of(1) }], index: [] })
    await until(() => heard.length === 1)
    await query(
      url,
      "SELECT pg_notify(channel, text) FROM plaitdb_listeners, unnest(ARRAY['', '0 nonsense', '0 [1, [2]]']) text",
    )
    one.signal('a', new Uint8Array(16_384))
    await until(() => heard.length === 2)
    expect(heard).toEqual([undefined, 16_384])
  })

  test('lose nothing when no notification arrives', async () => {
    const url = await postgres.newDatabase()
    const deaf = await through(url, (bytes) => bytes.includes('LISTEN'))
    const [one, two] = [await startRelay({ postgres: deaf }), await startRelay({ postgres: deaf })]
    const [writer, reader] = [await startPeer({ peers: [one.url] }), await startPeer()]
    await reader.connect(two.url)
    const opening = reader.open(await writer.determineAddress('notes', 'keyvalue'))
    await until(async () => (await two.status()).receivedMessages >= 2)
    const store = await writer.keyvalue('notes')
    const copy = await opening
    await store.put('live', 1)
    await until(() => copy.get('live') === 1)
    // synced() does not wait for the poll.
    for (let round = 0; round < 5; round++) {
      await store.put('round', round)
      await store.synced()
      await copy.synced()
      expect(copy.get('round')).toBe(round)
    }
  })

  test('tell nobody that they are in sync while the database is away', async () => {
    const url = await postgres.newDatabase()
    let isAway = false
    const [one, two] = [
      await startRelay({ postgres: url }),
      await startRelay({ postgres: await through(url, () => isAway) }),
    ]
    const store = await (await startPeer({ peers: [one.url] })).counter('count')
    await store.synced()
    const copy = await fetchFrom(two.url, store.address)
    isAway = true
    await store.inc()
    await store.synced()
    expect((await failure(copy.synced({ timeout: 300 }))).code).toBe('TIMEOUT')
    isAway = false
    await copy.synced()
    expect(copy.value).toBe(1)
  })

  test('do not take a store that another removes at the same moment', async () => {
    const [random, relays] = [randomForTest(), await cluster()]
    const peer = await startPeer()
    await peer.connect(relays[1].url)
    for (let round = 0; round < 30; round++) {
      const address = await peer.determineAddress(`count ${round}`, 'counter')
      const later = async (queries, work) => {
        for (let left = queries; left > 0; left--) await relays[0].readmit(await relays[0].addressOf('unused'))
        return work()
      }
      const [store] = await Promise.all([
        later(random.below(3), () => peer.counter(address.path)),
        later(random.below(3), () => relays[0].remove(address)),
      ])
      await store.inc()
      await until(() =>
        store.synced().then(
          () => false,
          ({ code }) => code === 'NOT_HOSTED',
        ),
      )
    }
    expect(await query(relays.url, "SELECT log FROM plaitdb_logs WHERE log LIKE 'bafy%'")).toEqual([])
  })

  test('exit on SIGTERM although the database has fallen silent', async () => {
    const url = await postgres.newDatabase()
    const relay = runCommand(['relay', '--port', '0', '--postgres', url])
    await relay.line(0)
    const backends = await query(url, "SELECT pid FROM pg_stat_activity WHERE application_name = 'plaitdb'")
    for (const { pid } of backends) process.kill(pid, 'SIGSTOP')
    onTestFinished(() => backends.map(({ pid }) => process.kill(pid, 'SIGCONT')))
    expect(await relay.kill('SIGTERM')).toEqual({ code: 0, signal: null })
  })

  test('store a write once when the answer to its commit is lost', async () => {
    const url = await postgres.newDatabase()
    let state = 'idle'
    const isCut = (bytes, isRequest) => {
      if (isRequest && state === 'armed' && bytes.includes('append')) state = 'sent'
      if (isRequest || state !== 'sent' || !bytes.includes('SELECT 1')) return false
      state = 'cut'
      return true
    }
    const relay = await startRelay({ postgres: await through(url, isCut) })
    const store = await (await startPeer({ peers: [relay.url] })).counter('count')
    await store.synced()
    state = 'armed'
    await store.inc()
    await store.synced()
    expect(state).toBe('cut')
    expect(await query(url, 'SELECT tip FROM plaitdb_records WHERE log = $1', [store.address.root])).toEqual([
      { tip: '1' },
    ])
  })

  test('get back from their devices what a restored backup lacks, even where other entries have taken its place', async () => {
    const url = await postgres.newDatabase()
    let isAway = false
    const [one, two] = [
      await startRelay({ postgres: await through(url, () => isAway) }),
      await startRelay({ postgres: url }),
    ]
    const first = await (await startPeer({ peers: [one.url] })).keyvalue('notes', ANYONE)
    await first.put('before', 1)
    await first.synced()
    const backup = join(directory(), 'backup')
    postgres.run('pg_dump', '--format=custom', '--file', backup, url)
    await first.put('lost', 2)
    await first.synced()
    isAway = true
    postgres.run('pg_restore', '--clean', '--single-transaction', '--dbname', url, backup)
    const second = await fetchFrom(two.url, first.address)
    expect(second.all).toEqual({ before: 1 })
    await second.put('instead', 3)
    await second.synced()
    isAway = false
    await first.put('after', 4)
    await converged(first, second)
    await Promise.all([first.close(), second.close()])
    const fresh = await fetchFrom((await startRelay({ postgres: url })).url, first.address)
    expect(fresh.all).toEqual({ before: 1, lost: 2, instead: 3, after: 4 })
    expect(fresh.damage).toBeUndefined()
  })

  test('share their quotas, and a removal', async () => {
    const relays = await cluster({ limits: { storeBytes: 50_000, totalBytes: 70_000 } })
    const stores = await Promise.all(
      relays.map(async ({ url }) => (await startPeer({ peers: [url] })).keyvalue('files', ANYONE)),
    )
    await stores[0].put('file', new Uint8Array(30_000))
    await converged(...stores)
    await stores[1].put('more', new Uint8Array(30_000))
    expect((await failure(stores[1].synced())).message).toMatch(/storeBytes/)
    const stock = await inRoom(relays[1].url, 'room')
    textOf(stock).insert(0, 'x'.repeat(20_000))
    const status = await until(async () => relays[0].status().then((all) => all.bytes > 50_000 && all))
    expect(status).toMatchObject({ stores: 2, largestStores: [{ name: 'files' }, { name: 'room' }] })
    const other = await (await startPeer({ peers: [relays[0].url] })).keyvalue('other')
    await other.put('file', new Uint8Array(30_000))
    expect((await failure(other.synced())).message).toMatch(/totalBytes/)

    const told = next(stores[1].events, 'error')
    for (const { address } of status.largestStores) await relays[0].remove(address)
    expect((await told)[0].code).toBe('NOT_HOSTED')
    expect((await refusalOf(stock))[0]).toBe(4403)
    await other.synced()
    const logs = await query(relays.url, "SELECT DISTINCT log FROM plaitdb_records WHERE log LIKE 'bafy%'")
    expect(logs).toEqual([{ log: other.address.root }])
    await relays[0].readmit(stores[0].address)
    await other.drop().then(() => relays[0].remove(other.address))
    await stores[0].synced()
    expect((await fetchFrom(relays[1].url, stores[0].address)).all).toEqual(stores[0].all)
  })
})
