import { expect, test } from 'vitest'
import { namesIn } from '../../support/documents.js'
import { fetchFrom, inRoom } from '../../support/network/relays.js'
import {
  appendOne,
  healthOf,
  limitPostgres,
  openStorage,
  query,
  startServer,
  untilHealth,
  withPostgres,
} from '../../support/storage/postgres.js'
import { ANYONE, converged, failure, startPeer, startRelay, times, until } from '../../support/world.js'

withPostgres('a cluster whose database has a streaming standby', () => {
  /** `url` names the standby first. */
  async function pair() {
    const primary = await startServer()
    const direct = await primary.newDatabase()
    await (await startRelay({ postgres: direct })).close()
    const standby = await startServer({ primary })
    await until(async () => (await query(direct, "SELECT FROM pg_stat_replication WHERE state = 'streaming'")).length)
    const url = `${direct.replace('@', `@127.0.0.1:${standby.port},`)}?target_session_attrs=read-write`
    return { primary, standby, url, direct, onStandby: direct.replace(primary.port, standby.port) }
  }

  async function synchronousPair() {
    const servers = await pair()
    await servers.primary.set('synchronous_standby_names', '*')
    await until(
      async () => (await query(servers.direct, "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).length,
    )
    return servers
  }

  const startRelays = (url) => Promise.all(times(2, () => startRelay({ postgres: url })))

  test('loses no acknowledged write to the promotion of a synchronous one, and passes on presence again', async () => {
    const { primary, standby, url } = await synchronousPair()
    const relays = await startRelays(url)
    const clients = await Promise.all(relays.map(({ url }) => inRoom(url, 'room')))
    const acknowledged = []
    let isOver = false
    // Each device goes once its write is acknowledged, so only the cluster has that.
    const writing = relays.map(async (relay, lane) => {
      for (let life = 0; !isOver; life++) {
        const peer = await startPeer({ peers: [relay.url] })
        peer.events.on('error', () => {})
        const store = await peer.keyvalue(`lane ${lane}`, ANYONE)
        await store.put(`${life}`, true)
        await store.synced({ timeout: 90_000 })
        acknowledged.push([String(store.address), `${life}`])
        await peer.stop()
      }
    })
    await until(() => acknowledged.length >= 20)
    await primary.stop('SIGQUIT')
    await untilHealth(relays[0], 503)
    await standby.promote()
    const goal = acknowledged.length + 20
    await until(() => acknowledged.length >= goal)
    isOver = true
    await Promise.all(writing)
    for (const lane of new Set(acknowledged.map(([address]) => address))) {
      const keys = acknowledged.filter(([address]) => address === lane).map(([, key]) => key)
      expect(Object.keys((await fetchFrom(relays[0].url, lane)).all).sort()).toEqual(keys.sort())
    }
    await until(() => clients[0].awareness.setLocalStateField('name', 'Ann') ?? namesIn(clients[1]).includes('Ann'))
  })

  test('gets from its devices what a lagging one lacks', async () => {
    const { primary, standby, url, onStandby } = await pair()
    const relays = await startRelays(url)
    const store = await (await startPeer({ peers: [relays[0].url] })).keyvalue('notes', ANYONE)
    const tipOnStandby = async () =>
      (await query(onStandby, 'SELECT tip FROM plaitdb_logs WHERE log = $1', [store.address.root]))[0]?.tip
    await store.put('before', 1)
    await store.synced()
    await until(async () => (await tipOnStandby()) === '1')
    await standby.stop()
    await store.put('lost', 2)
    await store.synced()
    const newer = await (await startPeer({ peers: [relays[1].url] })).counter('made later')
    await newer.inc()
    await newer.synced()
    await primary.stop('SIGQUIT')
    await standby.start()
    expect(await tipOnStandby()).toBe('1')
    await standby.promote()
    // The devices write nothing more, and are not asked to sync.
    const both = [store.address.root, newer.address.root]
    const total = async () =>
      (await query(onStandby, 'SELECT sum(tip) FROM plaitdb_logs WHERE log = ANY ($1)', [both]))[0].sum
    await until(async () => (await total()) === '3')
    await Promise.all([store.close(), newer.close()])
    const fresh = await startRelay({ postgres: url })
    expect((await fetchFrom(fresh.url, store.address)).all).toEqual({ before: 1, lost: 2 })
    expect((await fetchFrom(fresh.url, newer.address)).value).toBe(1)
  })

  test('leaves a former primary that stays up read-only, even where it only reads', async () => {
    const { primary, standby, url, direct, onStandby } = await pair()
    const [one, two] = await startRelays(url)
    const store = await (await startPeer({ peers: [one.url] })).keyvalue('notes', ANYONE)
    await store.synced()
    const copy = await fetchFrom(two.url, store.address)
    const stuck = await startRelay({ postgres: onStandby })
    expect([await healthOf(one), await healthOf(stuck)]).toEqual([200, 503])
    expect((await failure(openStorage(`${onStandby}?target_session_attrs=read-write`))).message).toMatch(/read-only/)
    await primary.set('default_transaction_read_only', 'on')
    await standby.promote()
    await store.put('after', 1)
    await converged(store, copy)
    await untilHealth(stuck, 200)
    await until(
      async () => (await query(direct, "SELECT FROM pg_stat_activity WHERE application_name = 'plaitdb'")).length === 0,
    )
  })

  test('acknowledges nothing while a synchronous one is away, says so, and opens no further connections', async () => {
    const { standby, direct } = await synchronousPair()
    limitPostgres({ queryMs: 500, answerMs: 500, pollMs: 50, connectMs: 3000 })
    const storage = await openStorage(direct)
    await standby.stop()
    await Promise.all(times(30, (at) => failure(appendOne(storage, `log${at}`))))
    expect(await query(direct, "SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'")).toHaveLength(10)
    expect(await query(direct, "SELECT FROM plaitdb_logs WHERE log LIKE 'log%'")).toEqual([])
    expect((await failure(storage.checkWritable())).message).toMatch(/synchronous standby/)
    await standby.start()
    await until(() =>
      storage.checkWritable().then(
        () => true,
        () => false,
      ),
    )
    expect(await appendOne(storage, 'after')).toBe(true)
  })
})
