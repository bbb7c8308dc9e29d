import fc from 'fast-check'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { cidToHash } from '../../../src/codec/cid.ts'
import { filesOf } from '../../../src/files/index.ts'
import { migrateRelay } from '../../../src/relay/index.ts'
import { decodeLimits, encodeLimits } from '../../../src/relay/tenants/records.ts'
import { Tenant } from '../../../src/relay/tenants/tenant.ts'
import { read, stockClient, textOf } from '../../support/documents.js'
import { noise } from '../../support/files.js'
import { ask, fetchFrom, inRoom, knock, leave, reasonsOf, refusalOf } from '../../support/network/relays.js'
import { EMPTY, rawClient } from '../../support/network/wire.js'
import { holds } from '../../support/property.js'
import { query, withPostgres } from '../../support/storage/postgres.js'
import { ANYONE, directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

/** Each token is the hook's answer, as JSON. */
const start = (options) => startRelay({ token: (token) => JSON.parse(token), ...options })
const as = (relay, grant) => `${relay.url}?token=${encodeURIComponent(JSON.stringify(grant))}`
const params = (grant) => ({ params: { token: JSON.stringify(grant) } })
const over = (limit) => ({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining(limit) })
const usageOf = async (relay, name = 'acme') => (await relay.status()).tenants.find(({ tenant }) => tenant === name)
const idOf = (address) => cidToHash(String(address).split('/')[2])
const acme = (limits) => ({ tenant: 'acme', limits })

function quotaTests(placeOf) {
  test('a store and its files count against their tenant after a restart, whoever writes', async () => {
    const place = await placeOf()
    const first = await start(place)
    const peer = await startPeer({ peers: [as(first, acme({ bytes: 100_000 }))] })
    const store = await peer.keyvalue('notes', ANYONE)
    await filesOf(store).put(noise(60_000))
    await filesOf(store).uploaded()
    await store.synced()
    await Promise.all([peer.stop(), first.close()])

    const relay = await start(place)
    const { bytes, largestStores } = await relay.status()
    expect(bytes).toBeGreaterThan(60_000)
    expect(largestStores).toMatchObject([{ tenant: 'acme' }])
    expect(await usageOf(relay)).toEqual({ ...acme({ bytes: 100_000 }), stores: 1, bytes, connections: 0 })
    const copy = await fetchFrom(as(relay, { tenant: 'other' }), store.address)
    await copy.put('large', noise(50_000))
    expect(await failure(copy.synced())).toMatchObject(over('tenantBytes'))
    await knock(as(relay, acme({ bytes: 200_000 })))
    await copy.synced()
    expect(await usageOf(relay, 'other')).toMatchObject({ stores: 0, bytes: 0 })
  })

  test('a removal gives the room back, and a store from before has no tenant', async () => {
    const relay = await start(await placeOf())
    const url = as(relay, acme({ stores: 1 }))
    await fetchFrom(url, await leave(as(relay, true), 'old'))
    const address = await leave(url, 'one')
    expect(await failure(leave(url, 'two'))).toMatchObject(over('tenantStores'))
    expect(await refusalOf(stockClient(relay.url, 'room', params(acme())))).toEqual([4413, expect.any(String)])
    await relay.remove(address)
    await leave(url, 'three')
    const { largestStores } = await relay.status()
    expect(Object.fromEntries(largestStores.map(({ name, tenant }) => [name, tenant]))).toEqual({ three: 'acme' })
  })

  test('pruning gives the room back', async () => {
    const relay = await start({ ...(await placeOf()), pruneAfterMs: 0 })
    const store = await (await startPeer({ peers: [as(relay, acme({ bytes: 100_000 }))] })).keyvalue('notes')
    await store.put('large', noise(80_000))
    await store.synced()
    await store.erase('large')
    await until(async () => (await usageOf(relay)).bytes < 20_000)
    await store.put('next', noise(70_000))
    await until(() =>
      store.synced().then(
        () => true,
        () => false,
      ),
    )
    expect((await usageOf(relay)).bytes).toBeGreaterThan(70_000)
  })
}

describe('tenants of one relay', () => {
  quotaTests(() => ({ directory: directory() }))

  test.each([
    [{ tennant: 'acme' }, 'tennant'],
    [{ limits: { bytes: 1 } }, 'need a tenant'],
    [acme({ byte: 1 }), 'byte'],
    [acme({ stores: '1' }), 'limits.stores'],
    [{ tenant: '' }, 'tenant must'],
    [{ stores: ['notes'] }, 'valid address'],
    [{ rooms: null }, 'rooms must'],
  ])('the answer %j lets no one in, and is reported', async (grant, cause) => {
    const relay = await start()
    const errors = record(relay.events, 'error')
    expect(await knock(as(relay, grant))).not.toBe('in')
    expect(errors).toMatchObject([[{ message: expect.stringContaining(cause) }]])
  })

  test('a full quota blocks no revocation', async () => {
    const url = as(await start(), acme({ bytes: 20_000 }))
    const [owner, thief] = [await startPeer({ peers: [url] }), await startPeer({ peers: [url] })]
    const store = await owner.keyvalue('notes')
    const stolen = await thief.join(await store.invite())
    await store.put('held up', noise(50_000))
    expect(await failure(store.synced())).toMatchObject(over('tenantBytes'))
    await store.access.revoke('write', thief.identity.id)
    await until(() => !stolen.access.get('write').has(thief.identity.id))
  })

  test('a full quota blocks no erasure, and takes writes again once that is pruned', async () => {
    const relay = await start({ pruneAfterMs: 0 })
    const store = await (await startPeer({ peers: [as(relay, acme({ bytes: 60_000 }))] })).keyvalue('notes')
    await store.put('old', noise(50_000))
    await store.synced()
    await store.put('held up', noise(20_000))
    expect(await failure(store.synced())).toMatchObject(over('tenantBytes'))
    await store.erase('old')
    await store.synced()
    await until(async () => (await usageOf(relay)).bytes < 30_000)
    await store.put('later', noise(20_000))
    await store.synced()
  })

  test('connections are limited together', async () => {
    const relay = await start()
    const first = knock(as(relay, acme({ connections: 1 })))
    expect(await first).toBe('in')
    expect(await knock(as(relay, acme()))).toEqual([1013, expect.stringContaining('tenantConnections')])
    expect(await knock(as(relay, { tenant: 'other' }))).toBe('in')
    first.socket.close()
    await until(async () => (await knock(as(relay, acme()))) === 'in')
  })

  test('connections share the rate and lose nothing, while another tenant goes on', async () => {
    const relay = await start()
    const clients = await Promise.all(times(10, () => rawClient(as(relay, acme({ messagesPerSecond: 1 })))))
    const answered = () => clients.flatMap(({ received }) => received.filter(({ type }) => type === 'pong')).length
    for (const client of clients) times(5, () => client.send({ type: 'ping' }))
    await leave(as(relay, { tenant: 'other' }))
    expect(answered()).toBeLessThan(25)
    await knock(as(relay, acme({})))
    await until(() => answered() === 50)
  })

  test("a named room counts against its tenant, and is closed to another's, also by address", async () => {
    const relay = await start()
    const mine = await inRoom(relay.url, 'general', params(acme({ bytes: 10_000 })))
    const watcher = await inRoom(relay.url, 'general', params(true))
    textOf(mine).insert(0, 'ours')
    await until(() => read(watcher) === 'ours')
    const other = { tenant: 'other' }
    expect(await refusalOf(stockClient(relay.url, 'general', params(other)))).toEqual([
      4403,
      expect.stringContaining('another tenant'),
    ])
    const raw = await rawClient(as(relay, other))
    raw.send({ type: 'open', channel: 1, log: idOf(await relay.addressOf('general')), hops: 0, summary: EMPTY })
    await until(() => raw.received.length > 1)
    expect(raw.received.slice(1)).toMatchObject([{ type: 'decline', code: 'NOT_HOSTED' }])
    textOf(mine).insert(0, 'x'.repeat(20_000))
    expect(await refusalOf(mine)).toEqual([4413, expect.stringContaining('tenantBytes')])
  })

  test('a limited token reaches only its stores and rooms', async () => {
    const relay = await start()
    const reasons = reasonsOf(relay)
    const listed = await leave(as(relay, true), 'listed')
    const store = await (await startPeer({ peers: [as(relay, true)] })).keyvalue('unlisted')
    await store.synced()
    const unlisted = store.address
    const grant = { stores: [String(listed)], rooms: ['acme/*'] }
    expect((await fetchFrom(as(relay, grant), listed)).get('key')).toBe('listed')
    await inRoom(relay.url, 'acme/plan', params(grant))
    for (const room of ['acme', String(unlisted)])
      expect(await refusalOf(stockClient(relay.url, room, params(grant)))).toEqual([
        4403,
        'the token is not for this room',
      ])
    expect((await failure(leave(as(relay, grant), 'new'))).code).toBe('NOT_HOSTED')

    const log = idOf(unlisted)
    const [raw, free] = [await rawClient(as(relay, grant)), await rawClient(as(relay, true))]
    for (const client of [raw, free]) client.send({ type: 'want', log })
    await until(() => free.received.some(({ type }) => type === 'manifest'))
    raw.send({ type: 'open', channel: 1, log, hops: 0, summary: EMPTY })
    await until(async () => (await free.request({ type: 'consents', log })).length > 0)
    expect(await raw.request({ type: 'consents', log })).toHaveLength(0)
    expect(raw.received.map(({ type }) => type)).toEqual(['hello', 'decline'])
    expect(reasons()).toEqual(['scope'])
  })

  test('usage shows as text, and at most 100 tenants have labels', async () => {
    const relay = await start({ adminToken: 'admin' })
    await leave(as(relay, { tenant: '<b>"' }))
    await Promise.all(times(110, (at) => knock(as(relay, { tenant: `tenant ${at}` }))))
    const get = async (path) => (await ask(`${relay.url}/${path}`, { token: 'admin' })).body
    expect(await get('status')).toContain('<td>&#60;b&#62;&#34;')
    expect(JSON.parse(await get('status.json')).tenants).toHaveLength(111)
    const labelled = (await get('metrics')).match(/^plaitdb_tenant_stores\{.*/gm)
    expect(labelled).toHaveLength(100)
    expect(labelled).toContain('plaitdb_tenant_stores{tenant="<b>\\""} 1')
  })

  test('changed bytes of stored limits give limits or a clear error', () =>
    holds([fc.nat(), fc.nat(255)], (at, byte) => {
      const bytes = encodeLimits({ limits: { bytes: 1000, stores: 3 }, issuedAt: 5 })
      bytes[at % bytes.length] = byte
      let outcome
      try {
        outcome = Object.values(decodeLimits(bytes).limits).every(Number.isSafeInteger)
      } catch (error) {
        outcome = error.code
      }
      expect([true, 'DAMAGED']).toContain(outcome)
    }))
})

withPostgres('tenants of a cluster', (postgres) => {
  const placeOf = async () => ({ postgres: await postgres.newDatabase() })
  quotaTests(placeOf)

  test("connections and stores count on all relays, and a silent relay's share expires", async () => {
    const place = await placeOf()
    const [one, two] = [await start(place), await start(place)]
    const limits = { connections: 2, stores: 1 }
    await leave(as(one, acme(limits)))
    expect(await failure(leave(as(two, acme()), 'second'))).toMatchObject(over('tenantStores'))
    await until(async () => (await usageOf(one)).connections === 1)
    await until(async () => (await knock(as(one, acme()))) === 'in')
    await until(async () => (await usageOf(two)).connections === 2)
    expect(await knock(as(two, acme()))).toEqual([1013, expect.stringContaining('tenantConnections')])
    await one.close()
    await query(
      place.postgres,
      `INSERT INTO plaitdb_tenant_shares VALUES ('gone', '[["acme", 7, 0]]', now() + interval '3 s')`,
    )
    await until(async () => (await usageOf(two)).connections === 8)
    await until(async () => (await knock(as(two, acme()))) === 'in')
  })

  test('a relay tells the others its rate, and allows what they leave, or an even part', async () => {
    const place = await placeOf()
    const shared = vi.spyOn(Tenant.prototype, 'shareRate')
    onTestFinished(() => shared.mockRestore())
    const client = await rawClient(as(await start(place), acme({ messagesPerSecond: 1000 })))
    await until(async () => {
      times(20, () => client.send({ type: 'ping' }))
      const [row] = await query(place.postgres, 'SELECT * FROM plaitdb_tenant_shares')
      return Object.values(row ?? {}).some((value) =>
        /"acme", ?1, ?[1-9]/.test(typeof value === 'string' ? value : JSON.stringify(value)),
      )
    })
    for (const [elsewhere, allowed] of [
      [200, 800],
      [900, 500],
    ]) {
      await query(place.postgres, `DELETE FROM plaitdb_tenant_shares WHERE relay = 'other'`)
      await query(
        place.postgres,
        `INSERT INTO plaitdb_tenant_shares VALUES ('other', '[["acme", 1, ${elsewhere}]]', now() + interval '1 h')`,
      )
      await until(() => shared.mock.lastCall?.[0].messagesPerSecond === elsewhere)
      expect(shared.mock.contexts.at(-1).rate.perSecond).toBe(allowed)
    }
  })

  test('two relays that race for a room agree on its tenant', async () => {
    const place = await placeOf()
    const relays = [await start(place), await start(place)]
    for (let round = 0; round < 5; round++) {
      const clients = relays.map((relay, at) => stockClient(relay.url, `room ${round}`, params({ tenant: `t${at}` })))
      await until(() => clients.every((client) => client.synced || !client.shouldConnect))
      const { tenant } = (await relays[0].status()).largestStores.find(({ name }) => name === `room ${round}`)
      expect(clients.map(({ synced }) => synced)).toEqual([tenant === 't0', tenant === 't1'])
    }
  })

  test('a migration keeps the tenants and their limits', async () => {
    const [from, to] = [{ directory: directory() }, await placeOf()]
    const single = await start(from)
    await leave(as(single, acme({ stores: 1 })))
    await single.close()
    expect((await migrateRelay({ ...from, ...to })).failures).toEqual([])
    expect(await failure(leave(as(await start(to), acme()), 'second'))).toMatchObject(over('tenantStores'))
  })
})
