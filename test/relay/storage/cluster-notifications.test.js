import { expect, onTestFinished, test } from 'vitest'
import { startForwarder } from '../../support/network/forwarder.js'
import { fetchFrom } from '../../support/network/relays.js'
import { loadRelease, withRelease } from '../../support/release.js'
import {
  appendOne,
  limitPostgres,
  openSession,
  openStorage,
  query,
  withPostgres,
} from '../../support/storage/postgres.js'
import { ANYONE, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

withPostgres('the notifications of a cluster', (postgres) => {
  const noPolls = () => limitPostgres({ pollMs: 1e9 })
  const registered = async (url) =>
    (await query(url, "SELECT log FROM plaitdb_listeners WHERE log <> '' ORDER BY 1")).map(({ log }) => log)

  /** Loads a log as a relay does. Gives the first byte of each signal, and 'changed' for the rest. */
  async function load(storage, log) {
    const heard = []
    const unload = storage.watch(log, (signal) => heard.push(signal?.[0] ?? 'changed'))
    await storage.summary(log)
    return Object.defineProperty(heard, 'unload', { value: unload })
  }

  test('reach only a relay that has the log loaded, although it has loaded 30,000', async () => {
    noPolls()
    const url = await postgres.newDatabase()
    let received = ''
    const port = await startForwarder(
      () => postgres.port,
      (bytes, isRequest) => {
        if (!isRequest) received += bytes.toString('latin1')
      },
    )
    const [one, two] = [await openStorage(url), await openStorage(url.replace(postgres.port, port))]
    for (const log of times(30_000, (at) => `many${at}`)) two.watch(log, () => {})
    const [wanted, unloaded] = [await load(two, 'wanted'), await load(two, 'unloaded')]
    unloaded.unload()
    await until(async () => (await registered(url)).length === 30_001)
    for (const log of ['unloaded', ...times(50, (at) => `other${at}`), 'wanted']) {
      await appendOne(one, log)
      one.signal(log, Uint8Array.of(7))
    }
    await until(() => wanted.length === 2)
    expect(wanted).toEqual(['changed', 7])
    expect(received).toContain('wanted')
    expect(received).not.toMatch(/other\d|unloaded/)
  })

  test('arrive from the moment that a log is loaded, in order and whole, at each relay but the sender', async () => {
    limitPostgres({ pollMs: 1e9, listenMs: 60_000 })
    const url = await postgres.newDatabase()
    const storages = await Promise.all(times(3, () => openStorage(url)))
    for (let round = 0; round < 40; round++) {
      const log = `log${round % 2}`
      const [own, ...others] = await Promise.all(storages.map((storage) => load(storage, log)))
      for (const at of [0, 1, 2]) storages[0].signal(log, new Uint8Array(1 + round * 200).fill(at))
      await until(() => others.every((heard) => heard.length === 3))
      expect([own, ...others]).toEqual([[], [0, 1, 2], [0, 1, 2]])
      for (const heard of [own, ...others]) heard.unload()
    }
  })

  test('are waited for by a load, while its registration is held up', async () => {
    limitPostgres({ pollMs: 1e9, listenMs: 60_000 })
    const url = await postgres.newDatabase()
    const [storage, holder] = [await openStorage(url), await openSession(url)]
    await holder.query('BEGIN; LOCK plaitdb_listeners')
    let isLoaded = false
    const loading = load(storage, 'a').then(() => (isLoaded = true))
    await until(async () => (await query(url, 'SELECT FROM pg_locks WHERE NOT granted')).length === 1)
    await storage.summary('b')
    expect(isLoaded).toBe(false)
    await holder.query('COMMIT')
    await loading
  })

  test.each([
    [
      'its connections are ended',
      "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE application_name = 'plaitdb'",
    ],
    ['the table is emptied', 'TRUNCATE plaitdb_listeners'],
    ['the table is dropped', 'DROP TABLE plaitdb_listeners'],
    [
      'an earlier table is restored',
      `CREATE TABLE old (LIKE plaitdb_listeners INCLUDING ALL); INSERT INTO old SELECT * FROM plaitdb_listeners WHERE log = '';
       DROP TABLE plaitdb_listeners; ALTER TABLE old RENAME TO plaitdb_listeners`,
    ],
  ])('reach a relay again after %s, and what is left of those that have gone is deleted', async (_, fault) => {
    limitPostgres({ pollMs: 20, sweepMs: 20 })
    const url = await postgres.newDatabase()
    const [one, two] = [await openStorage(url), await openStorage(url)]
    const heard = await load(two, 'a')
    await query(url, fault)
    await until(() => one.signal('a', Uint8Array.of(7)) ?? heard.includes(7))
    await until(async () => (await query(url, 'SELECT FROM plaitdb_listeners')).length === 3)
    expect(await registered(url)).toEqual(['a'])
    await two.close()
    await until(async () => (await registered(url)).length === 0)
  })

  test('stay within their schema, and from a role with no rights on it, even one that monitors the server', async () => {
    noPolls()
    const url = await postgres.newDatabase()
    await query(url, 'CREATE SCHEMA ours; CREATE SCHEMA theirs; CREATE ROLE outsider LOGIN IN ROLE pg_monitor')
    const sent = []
    const port = await startForwarder(
      () => postgres.port,
      (bytes, isRequest) => void (isRequest && sent.push(bytes.toString('latin1'))),
    )
    const open = (schema) => openStorage(`${url.replace(postgres.port, port)}?options=-c%20search_path%3D${schema}`)
    const outsider = await openSession(url.replace('plaitdb@', 'outsider@'))
    const overheard = record(outsider, 'notification')
    await outsider.query('LISTEN plaitdb')
    const [one, two, three, four] = await Promise.all(['ours', 'ours', 'theirs', 'theirs'].map(open))
    const [ours, theirs] = [await load(two, 'a'), await load(four, 'a')]
    one.signal('a', Uint8Array.of(1))
    await until(() => ours.length === 1)
    await outsider.query('SELECT')
    expect(overheard).toEqual([])

    expect((await failure(outsider.query('TABLE ours.plaitdb_listeners'))).message).toMatch(/permission denied/)
    const channels = await query(url, 'SELECT DISTINCT channel FROM ours.plaitdb_listeners')
    expect(channels).toHaveLength(2)
    // A parameter follows its length, which sets it apart from the text of a statement.
    for (const { channel } of channels) expect(sent.join('').replaceAll(`\0\0\0$${channel}`, '')).not.toContain(channel)
    await outsider.query(`SELECT pg_notify('plaitdb', head || '[["a","CQ=="]]') FROM unnest(ARRAY['x 0 ', '0 ']) head`)
    three.signal('a', Uint8Array.of(2))
    await until(() => theirs.includes(2))
    one.signal('a', Uint8Array.of(3))
    await until(() => ours.includes(3))
    expect([ours, theirs]).toEqual([[1, 3], [2]])
  })

  test('need rights on their table, which a relay says when it starts', async () => {
    const url = await postgres.newDatabase()
    await openStorage(url)
    await query(url, 'CREATE ROLE limited LOGIN; GRANT ALL ON plaitdb_logs TO limited')
    expect((await failure(openStorage(url.replace('plaitdb@', 'limited@')))).message).toMatch(
      /permission denied for table plaitdb_listeners/,
    )
  })

  withRelease('beside a released relay', () => {
    test('writes pass both ways, and it still starts afterwards', async () => {
      const [url, release] = [await postgres.newDatabase(), await loadRelease()]
      const startOld = async () => {
        const relay = await release.createRelay({ postgres: url, port: 0 })
        onTestFinished(() => relay.close())
        return relay
      }
      const [old, current] = [
        await startOld(),
        await startRelay({ postgres: url, token: () => ({ tenant: 'acme', limits: { stores: 9 } }) }),
      ]
      const store = await (await startPeer({ peers: [old.url] })).keyvalue('notes', ANYONE)
      await store.synced()
      const copy = await fetchFrom(current.url, store.address)
      await Promise.all([store.put('old', 1), copy.put('new', 2)])
      await until(() => copy.get('old') === 1 && store.get('new') === 2)
      expect((await fetchFrom((await startOld()).url, store.address)).all).toEqual({ old: 1, new: 2 })
    })
  })
})
