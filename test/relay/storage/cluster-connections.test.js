import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { join } from 'node:path'
import pg from 'pg'
import { expect, onTestFinished, test } from 'vitest'
import { parseUrl } from '../../../src/storage/postgres/url.ts'
import { namesIn } from '../../support/documents.js'
import { fetchFrom, inRoom } from '../../support/network/relays.js'
import { blocksOf } from '../../support/pages.js'
import { mutate, randomForTest } from '../../support/seed.js'
import {
  appendOne,
  freePort,
  healthOf,
  limitPostgres,
  openSession,
  openStorage,
  query,
  startServer,
  untilHealth,
  withPostgres,
} from '../../support/storage/postgres.js'
import { startHaproxy, testWith, throughPgBouncer } from '../../support/storage/proxies.js'
import { directory, failure, startPeer, startRelay, times, until } from '../../support/world.js'

const IN_SCHEMA = '?options=-c%20search_path%3Dsync'

test.each([
  ['postgres://a:p,w@h/db', { hosts: ['postgres://a:p,w@h/db?'], needsWritable: false }],
  [
    'postgres://a@h:1,[::1]:2/db?x=y',
    { hosts: ['postgres://a@h:1/db?x=y', 'postgres://a@[::1]:2/db?x=y'], needsWritable: true },
  ],
  ['postgres:///db?host=a,b&port=1', { hosts: ['postgres:///db?host=a&port=1', 'postgres:///db?host=b&port=1'] }],
  ['postgres://h?target_session_attrs=primary&query_timeout=5', { needsWritable: true, queryMs: 5 }],
  ['postgres://h?options=-csearch_path=a,b', { hosts: ['postgres://h?'], searchPath: 'a,b' }],
  [
    'postgres://h?options=--search_path="a\\ b" -c jit=off',
    { hosts: ['postgres://h?options=-c%20jit=off'], searchPath: '"a b"' },
  ],
])('the URL %s is understood', (url, meaning) => {
  expect(parseUrl(url)).toMatchObject(meaning)
})

test('a socket directory survives a password that is not encoded', () => {
  const [url] = parseUrl('postgres://ann:5%!@/db?host=/run/postgresql').hosts
  expect(new pg.Client(url)).toMatchObject({ host: '/run/postgresql', password: '5%!' })
})

test('a damaged URL is read, or refused without showing its password', () => {
  const random = randomForTest()
  const url = Buffer.from(
    'postgres://ann:secret@a:1,b:2/db?port=1&target_session_attrs=any&options=-c%20search_path%3Ds',
  )
  const refusals = times(3000, () => {
    try {
      return void parseUrl(Buffer.from(mutate(random, url)).toString())
    } catch ({ code, message }) {
      return message.includes('secret') ? message : code
    }
  })
  expect(new Set(refusals)).toEqual(new Set([undefined, 'INVALID_ARGUMENT']))
})

withPostgres("a relay's connections to PostgreSQL", (postgres) => {
  const endSessions = (url) =>
    query(url, "SELECT pg_terminate_backend(pid, 9000) FROM pg_stat_activity WHERE application_name = 'plaitdb'")

  test('/healthz fails while the database is read-only, reads go on, and all recovers by itself', async () => {
    const url = await postgres.newDatabase()
    const alter = (change) => query(postgres.urlOf('postgres'), `ALTER DATABASE ${url.split('/').at(-1)} ${change}`)
    const relay = await startRelay({ postgres: url })
    const store = await (await startPeer({ peers: [relay.url] })).counter('count')
    await store.inc()
    await store.synced()
    expect(await healthOf(relay)).toBe(200)
    await alter('SET default_transaction_read_only = on')
    await endSessions(url)
    const late = await startRelay({ postgres: url })
    expect((await fetchFrom(late.url, store.address)).value).toBe(1)
    expect([await healthOf(relay), await healthOf(late)]).toEqual([503, 503])
    await store.inc()
    await alter('RESET default_transaction_read_only')
    await Promise.all([untilHealth(relay, 200), untilHealth(late, 200), store.synced()])
  })

  test('/healthz fails while any right on any table is revoked', async () => {
    const url = await postgres.newDatabase()
    await query(url, 'CREATE ROLE ann LOGIN; CREATE SCHEMA AUTHORIZATION ann')
    const relay = await startRelay({ postgres: url.replace('plaitdb@', 'ann@') })
    for (const table of ['logs', 'records', 'index', 'snapshots']) {
      for (const right of ['SELECT', 'INSERT', 'UPDATE', 'DELETE']) {
        await query(url, `REVOKE ${right} ON ann.plaitdb_${table} FROM ann`)
        expect(await healthOf(relay), `${right} on ${table}`).toBe(503)
        await query(url, `GRANT ${right} ON ann.plaitdb_${table} TO ann`)
        await untilHealth(relay, 200)
      }
    }
  })

  test('stay at 11 behind a lock, since the server ends each statement, but not a removal', async () => {
    const url = await postgres.newDatabase()
    await (await openStorage(url)).close()
    limitPostgres({ queryMs: 500 })
    const [storage, holder, observer] = [await openStorage(url), await openSession(url), await openSession(url)]
    await holder.query('BEGIN; LOCK plaitdb_logs')
    const dropped = storage.drop('gone')
    const writes = Promise.all(times(30, (at) => failure(appendOne(storage, `log${at}`))))
    let [isOver, most] = [false, 0]
    void writes.finally(() => (isOver = true))
    await until(async () => {
      const { rowCount } = await observer.query(
        "SELECT FROM pg_stat_activity WHERE application_name = 'plaitdb' AND datname = current_database()",
      )
      most = Math.max(most, rowCount)
      return isOver
    })
    expect(most).toBe(11)
    expect(new Set((await writes).map(({ message }) => message))).toEqual(
      new Set(['PostgreSQL failed: canceling statement due to statement timeout']),
    )
    await holder.query('COMMIT')
    await dropped
    expect(await query(url, 'SELECT log FROM plaitdb_logs')).toEqual([{ log: 'layout' }])
    expect(await appendOne(storage, 'after')).toBe(true)
  })

  test('move to the next host when theirs has fallen silent', async () => {
    const url = await postgres.newDatabase()
    const other = await openStorage(url)
    let isSilent = false
    const sockets = []
    const first = createServer((near) => {
      const far = connect(postgres.port, '127.0.0.1')
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        sockets.push(from.on('error', () => {}).on('data', (bytes) => isSilent || to.write(bytes)))
      }
    })
    await once(first.listen(0, '127.0.0.1'), 'listening')
    onTestFinished(() => {
      for (const socket of sockets) socket.destroy()
      first.close()
    })
    limitPostgres({ queryMs: 500, answerMs: 200, connectMs: 1000, pollMs: 50 })
    const storage = await openStorage(url.replace('@', `@127.0.0.1:${first.address().port},`))
    const heard = []
    storage.watch('a', (signal) => signal && heard.push(signal))
    await Promise.all(times(10, () => storage.summary('a')))
    isSilent = true
    expect((await failure(appendOne(storage, 'b'))).code).toBe('STORAGE_FAILED')
    await until(() =>
      storage.checkWritable().then(
        () => true,
        () => false,
      ),
    )
    expect(await appendOne(storage, 'b')).toBe(true)
    await until(() => other.signal('a', Uint8Array.of(1)) ?? heard.length > 0)
  })

  testWith('pgbouncer')('pass through PgBouncer in session mode, with a schema, presence and all', async () => {
    const url = await postgres.newDatabase()
    await query(url, 'CREATE SCHEMA sync')
    const pooled = await throughPgBouncer(url, 'pool_mode = session', 'default_pool_size = 24')
    const relays = await Promise.all(times(2, () => startRelay({ postgres: pooled + IN_SCHEMA })))
    const store = await (await startPeer({ peers: [relays[0].url] })).counter('count')
    await store.inc()
    await store.synced()
    expect((await fetchFrom(relays[1].url, store.address)).value).toBe(1)
    const clients = await Promise.all(relays.map(({ url }) => inRoom(url, 'room')))
    clients[0].awareness.setLocalStateField('name', 'Ann')
    await until(() => namesIn(clients[1]).includes('Ann'))
    expect(await query(url, "SELECT DISTINCT schemaname FROM pg_tables WHERE tablename LIKE 'plaitdb%'")).toEqual([
      { schemaname: 'sync' },
    ])
    expect((await failure(openStorage(`${pooled}?options=-c%20jit%3Doff`))).message).toMatch(/ALTER ROLE/)
  })

  testWith('pgbouncer').each([
    ['transaction', 0],
    ['transaction', 1],
    ['statement', 0],
  ])('refuse PgBouncer in %s mode, with server_round_robin = %i', async (mode, inTurn) => {
    const pooled = await throughPgBouncer(
      await postgres.newDatabase(),
      `pool_mode = ${mode}`,
      `server_round_robin = ${inTurn}`,
    )
    for (const busy of [0, 2, 3, 5]) {
      await Promise.all(times(busy, () => query(pooled, 'SELECT pg_sleep(0.05)')))
      expect((await failure(openStorage(pooled))).message).toMatch(/set pool_mode = session/)
    }
  })

  test('go to the host that is there, and otherwise say what is wrong with each', async () => {
    const [url, closed] = [await postgres.newDatabase(), await freePort()]
    expect(await appendOne(await openStorage(url.replace('@', `@127.0.0.1:${closed},`)), 'a')).toBe(true)
    const hosts = `postgres://plaitdb:secret@127.0.0.1:${closed},127.0.0.1:${postgres.port}/missing`
    expect((await failure(openStorage(hosts))).message).toBe(
      `PostgreSQL failed: no host takes writes. 127.0.0.1:${closed}: connect ECONNREFUSED 127.0.0.1:${closed}; ` +
        `127.0.0.1:${postgres.port}: database "missing" does not exist`,
    )
    expect((await failure(openStorage(`${url}?target_session_attrs=standby`))).message).toMatch(
      /read-write, primary or any/,
    )
  })

  test('verify the certificate and the name of the server', async () => {
    const cwd = directory()
    const certify = (name, ...more) =>
      execFileSync(
        'openssl',
        [
          ...`req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${name} -out ${name}.crt -keyout ${name}.key`.split(
            ' ',
          ),
          ...more,
        ],
        { cwd, stdio: 'ignore' },
      )
    certify('right')
    certify('wrong')
    certify('server', '-CA', 'right.crt', '-CAkey', 'right.key', '-addext', 'subjectAltName=IP:127.0.0.1')
    const server = await startServer()
    for (const name of ['server.crt', 'server.key']) server.write(name, readFileSync(join(cwd, name)))
    await server.set('ssl', 'on')
    const url = await server.newDatabase()
    const trusting = (name) => `${url}?sslmode=verify-full&sslrootcert=${join(cwd, `${name}.crt`)}`
    const relay = await startRelay({ postgres: trusting('right') })
    const store = await (await startPeer({ peers: [relay.url] })).counter('count')
    await store.inc()
    await store.synced()
    expect(
      await query(
        url,
        "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'plaitdb'",
      ),
    ).toEqual([{ ssl: true }])
    const refusalOf = async (url) => (await failure(openStorage(url))).message
    expect(await refusalOf(trusting('wrong'))).toMatch(/not from a trusted authority.*sslrootcert/)
    expect(await refusalOf(trusting('right').replace('127.0.0.1', 'localhost'))).toMatch(/does not match certificate/)
    expect(await refusalOf(trusting('absent'))).toMatch(/no such file.*absent\.crt/)
    expect(await refusalOf(trusting('right').replace(server.port, postgres.port))).toMatch(/does not support SSL/)
  })

  testWith('haproxy')(
    "the HAProxy of docs/cluster.md sends a shard's devices to one relay, and then to another",
    async () => {
      const url = await postgres.newDatabase()
      const relays = await Promise.all(times(3, () => startRelay({ postgres: url })))
      const port = await startHaproxy((port) =>
        blocksOf('docs/cluster.md', 'haproxy')[0]
          .replace(/bind .*/, `bind 127.0.0.1:${port}`)
          .replace(/10\.0\.0\.(\d):7420/g, (_, number) => new URL(relays[number - 1].url).host),
      )
      const clients = () => relays.map(({ connections }) => connections.length)
      const used = new Set()
      let stores
      let chosen
      for (const shard of times(8, (at) => `workspace${at}`)) {
        const before = clients()
        const peers = await Promise.all(
          times(3, () => startPeer({ peers: [`ws://127.0.0.1:${port}/?shard=${shard}`] })),
        )
        stores = await Promise.all(peers.map((peer) => peer.counter(shard, { write: ['*'] })))
        await Promise.all(stores.map((store) => store.synced()))
        const added = clients().map((count, at) => count - before[at])
        expect(added.toSorted()).toEqual([0, 0, 3])
        chosen = added.indexOf(3)
        used.add(chosen)
      }
      expect(used.size).toBeGreaterThan(1)
      await inRoom(`ws://127.0.0.1:${port}`, 'room?shard=workspace7')
      expect(relays.map(({ rooms }) => rooms)).toEqual(times(3, (at) => Number(at === chosen)))
      await relays[chosen].close()
      await stores[0].inc()
      await until(() => stores.every((store) => store.value === 1))
    },
  )
})
