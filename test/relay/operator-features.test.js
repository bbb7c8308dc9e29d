import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { systemRuntime } from '../../src/base/runtime.ts'
import { MemoryStorage } from '../../src/index.ts'
import { createRelay } from '../../src/relay/index.ts'
import { inChromium, useBrowser } from '../support/browser.js'
import { read, textOf } from '../support/documents.js'
import { ask, fetchFrom, inRoom, knock, leave, refusalOf } from '../support/network/relays.js'
import { freePort } from '../support/storage/postgres.js'
import { ANYONE, directory, failure, next, record, startPeer, startRelay, times, until } from '../support/world.js'

const ADMIN = { token: 'admin' }

/** A storage whose appends can be held back, and whose reads can fail. */
class Unsteady extends MemoryStorage {
  held = undefined
  isDown = false
  async append(log, commit) {
    if (this.held) await new Promise((resolve) => this.held.push(resolve))
    return super.append(log, commit)
  }
  async manifest(log) {
    if (this.isDown) throw new Error('down')
    return super.manifest(log)
  }
}

describe('middleware', () => {
  test('runs in its order on requests and upgrades, around the built-in steps', async () => {
    const seen = []
    const step = (id, placement) => ({ id, ...placement, process: (_, __, next) => next(void seen.push(id)) })
    const middleware = [
      step('last'),
      step('second', { before: ['last', 'admission'] }),
      step('first', { before: ['second', 'rateLimiter'] }),
    ]
    const { url } = await startRelay({ middleware, token: 'secret', rateLimit: { maxRequests: 3, windowMs: 1e9 } })
    const passed = async (request) => (await request) && seen.splice(0).join(' ')
    expect(await passed(ask(`${url}/healthz`))).toBe('first second last')
    expect(await passed(knock(`${url}?token=secret`))).toBe('first second last')
    expect(await passed(knock(`${url}/yjs/room`))).toBe('first second')
    expect(await passed(knock(url))).toBe('first')
  })

  test('can answer a request or an upgrade, and its failure is a 500 that harms nothing else', async () => {
    const process = async ({ url }, response, next) => {
      if (url.includes('banned')) response.writeHead(403, { 'x-why': 'banned' }).end('no')
      else if (url.includes('throw')) throw new Error(`cannot parse ${url}`)
      else next(url.includes('error') && new Error('passed on'))
    }
    const relay = await startRelay({ middleware: [{ id: 'guard', process }] })
    const errors = record(relay.events, 'error')
    for (const send of [ask, knock]) {
      expect(await send(`${relay.url}/banned`)).toMatchObject({
        status: 403,
        headers: { 'x-why': 'banned' },
        body: 'no',
      })
      for (const path of ['/throw?token=secret', '/error']) expect((await send(relay.url + path)).status).toBe(500)
    }
    expect(errors.slice(0, 2).map(([{ message }]) => message)).toEqual([
      'The middleware "guard" failed: cannot parse /throw?token=[token]',
      'The middleware "guard" failed: passed on',
    ])
    await leave(relay.url)
  })

  test.each([
    [
      [
        { id: 'a', after: 'b' },
        { id: 'b', after: 'a' },
      ],
      /circular.*"a" after "b" after "a"/,
    ],
    [[{ id: 'admission' }], /Duplicate middleware id "admission"/],
    [[{ id: 'a', process: 1 }], /`process` of "a" must be a function/],
  ])('%j is refused', async (steps, message) => {
    const middleware = steps.map((step) => ({ process() {}, ...step }))
    await expect(createRelay({ storage: 'memory', port: 0, middleware })).rejects.toThrow(message)
  })
})

test("mounts on the operator's own server, beside its pages and sockets, and leaves it running", async () => {
  const server = createServer((request, response) => relay.handle(request, response, () => response.end('the app')))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close())
  const base = `ws://127.0.0.1:${server.address().port}`
  const relay = await startRelay({ server, path: '/sync/' })
  expect([relay.url, (await knock(`${base}/syncing`)).status]).toEqual([`${base}/sync`, 404])
  const chat = new WebSocketServer({ noServer: true })
  server.on(
    'upgrade',
    (request, raw, head) =>
      request.url === '/chat' && chat.handleUpgrade(request, raw, head, (socket) => socket.send('hi')),
  )
  expect((await fetchFrom(relay.url, await leave(relay.url))).all).toEqual({ key: 'notes' })
  const stock = await inRoom(relay.url, 'room')
  const bodies = await Promise.all(
    ['/sync/healthz', '/healthz', '/sync/other'].map(async (path) => (await ask(base + path)).body),
  )
  expect(bodies).toEqual(['{"status":"ok"}\n', 'the app', 'the app'])
  await relay.close()
  expect([(await until(() => stock.closes[0]))[1], await knock(`${base}/chat`)]).toEqual([
    'the relay is stopping',
    'in',
  ])
})

test('an upgrade that is sent behind another request costs only its own connection', async () => {
  const { url } = await startRelay()
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {})
  const upgrade = 'connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13'
  socket.resume().write(`GET /healthz HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost: a\r\n${upgrade}\r\n\r\n`)
  await once(socket, 'close')
  expect(await knock(url)).toBe('in')
})

test('/healthz follows the storage', async () => {
  const storage = new Unsteady()
  const { url } = await startRelay({ storage, token: 'secret' })
  for (const [isDown, status, body] of [
    [false, 200, 'ok'],
    [true, 503, 'storage failed'],
    [false, 200, 'ok'],
  ]) {
    storage.isDown = isDown
    expect(await ask(`${url}/healthz`)).toMatchObject({ status, body: `{"status":"${body}"}\n` })
  }
})

describe("the operator's routes", () => {
  const statusOf = async (...args) => (await ask(...args)).status

  test('need the admin token, and without one only local programs get the metrics', async () => {
    const guarded = (await startRelay({ token: 'client', adminToken: 'admin' })).url
    const basic = { headers: { authorization: `Basic ${btoa('anyone:admin')}` } }
    for (const path of ['/status', '/status.json', '/metrics']) {
      const all = [{}, { token: 'client' }, { token: 'admi' }, ADMIN, basic].map((options) =>
        statusOf(guarded + path, options),
      )
      expect([...(await Promise.all(all)), await statusOf(`${guarded}${path}?token=admin`)]).toEqual([
        401, 401, 401, 200, 200, 401,
      ])
    }
    const { url } = await startRelay()
    const { root } = await leave(url)
    expect([
      await statusOf(`${url}/status`),
      await statusOf(`${url}/stores/${root}`, { method: 'DELETE', token: 'any' }),
    ]).toEqual([403, 403])
    const headers = [{}, { 'x-forwarded-for': '192.0.2.1' }, { host: 'rebound.example' }]
    expect(await Promise.all(headers.map((one) => statusOf(`${url}/metrics`, { headers: one })))).toEqual([
      200, 403, 403,
    ])
  })

  test('/metrics and /status.json give what happened', async () => {
    const storage = new MemoryStorage()
    const relay = await startRelay({ storage, token: 'client', adminToken: 'admin' })
    const store = await (await startPeer({ peers: [`${relay.url}?token=client`], peerId: 'laptop' })).keyvalue(
      'files',
      { private: true },
    )
    await store.put('file', new Uint8Array(50_000))
    await store.synced()
    await Promise.all([inRoom(relay.url, 'room', { params: { token: 'client' } }), knock(relay.url)])
    const { root } = store.address
    const records = await storage.read(root, { after: 0, upTo: 99, reverse: false, maxBytes: 1e9 })
    const bytes = records.reduce(
      (total, record) => total + record.bytes.length,
      (await storage.manifest(root)).length + 512 + 64 * records.at(-1).end,
    )
    const status = JSON.parse((await ask(`${relay.url}/status.json`, ADMIN)).body)
    expect(status).toMatchObject({
      id: relay.id,
      stores: 2,
      largestStores: [
        { address: store.id, name: 'files', type: 'keyvalue', private: true, bytes, peers: 1 },
        { name: 'room', type: 'yjs', peers: 1 },
      ],
      busiestClients: [{ address: '127.0.0.1', protocol: 'plaitdb', peerId: 'laptop' }, { protocol: 'y-websocket' }],
    })
    const { headers, body } = await ask(`${relay.url}/metrics`, ADMIN)
    const samples = Object.fromEntries(
      body
        .split('\n')
        .filter((line) => /^\w/.test(line))
        .map((line) => [line.split(' ')[0], Number(line.split(' ')[1])]),
    )
    expect(headers['content-type']).toMatch(/^text\/plain; version=0.0.4/)
    expect(samples).toMatchObject({
      'plaitdb_connections{protocol="plaitdb"}': 1,
      'plaitdb_connections{protocol="y-websocket"}': 1,
      'plaitdb_refusals_total{reason="token"}': 1,
      plaitdb_stored_bytes: bytes + status.largestStores[1].bytes,
      plaitdb_loaded_rooms: 1,
      plaitdb_errors_total: 0,
    })
    expect(Math.floor(samples.plaitdb_received_bytes_total / 10_000)).toBe(5)
  })
})

inChromium('the status page', () => {
  const browser = useBrowser()

  test('shows names as text', async () => {
    const { url } = await startRelay({ adminToken: 'admin' })
    const markup = `</table><img src=x onerror="document.title='run'">&amp;`
    await (await (await startPeer({ peers: [url], peerId: markup })).keyvalue(`${markup}\u202e`)).synced()
    const page = await browser.open('about:blank')
    await page.setExtraHTTPHeaders({ authorization: 'Bearer admin' })
    await page.goto(`${url.replace('ws', 'http')}/status`)
    const cells = await page.$$eval('td', (cells) => cells.map((cell) => cell.textContent))
    expect(cells).toEqual(expect.arrayContaining([`${markup}\\u202e`, markup]))
    expect([(await page.$$('img')).length, await page.title()]).toEqual([0, 'PlaitDB relay'])
    expect(await page.evaluate(() => getComputedStyle(document.querySelector('dl')).display)).toBe('grid')
  })
})

describe('a removed store', () => {
  test('is erased and stays away, also after a restart, until it is readmitted', async () => {
    const options = { directory: directory(), adminToken: 'admin', port: await freePort() }
    const relay = await startRelay(options)
    const kept = await leave(relay.url, 'kept')
    const peer = await startPeer({ peers: [relay.url] })
    const store = await peer.keyvalue('notes/a b')
    await store.put('key', 1)
    await store.synced()
    const told = next(store.events, 'error')
    const change = async (method, path) =>
      JSON.parse((await ask(`${relay.url}/stores/${path}`, { ...ADMIN, method })).body)
    expect(await change('DELETE', encodeURI(store.id))).toEqual({ refused: true, erased: true })
    const removed = { code: 'NOT_HOSTED', message: expect.stringMatching(/operator has removed this store/) }
    expect([(await told)[0], await failure(store.synced())]).toMatchObject([removed, removed])
    expect(await relay.status()).toMatchObject({ stores: 1, largestStores: [{ name: 'kept' }] })
    expect((await change('DELETE', 'nonsense')).error).toMatch(/Not a valid address/)
    await relay.close()

    await startRelay(options)
    await peer.connect(relay.url)
    expect([await failure(store.synced()), store.all]).toMatchObject([removed, { key: 1 }])
    expect(await change('PUT', store.address.root)).toEqual({ refused: false })
    await store.synced()
    expect([(await fetchFrom(relay.url, store.address)).all, (await fetchFrom(relay.url, kept)).all]).toEqual([
      { key: 1 },
      { key: 'kept' },
    ])
  })

  test('leaves no row behind when it is a room that is being edited', async () => {
    const storage = new MemoryStorage()
    const relay = await startRelay({ storage })
    const [ann, bob] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
    bob.doc.on('update', () => ann.wsconnected && textOf(ann).insert(0, 'x'))
    textOf(ann).insert(0, 'x')
    await until(() => read(bob).length > 3)
    const address = await relay.addressOf('room')
    expect(await relay.remove(address)).toBe(true)
    for (const client of [ann, bob])
      expect(await refusalOf(client)).toEqual([4403, "the relay's operator has removed this store"])
    const root = address.split('/')[2]
    expect([await storage.list(), await storage.summary(root), await storage.cache.get(root), relay.rooms]).toEqual([
      [`removed-${root}`],
      { end: 0 },
      undefined,
      0,
    ])
  })
})

describe('a drain', () => {
  test('fails the health check, takes no one new, and answers what it has taken before it closes', async () => {
    const storage = new Unsteady()
    const relay = await startRelay({ storage })
    const [peer, idle] = [await startPeer({ peers: [relay.url] }), await startPeer()]
    await idle.connect(relay.url)
    const store = await peer.counter('count')
    const stock = await inRoom(relay.url, 'room')
    await store.synced()
    storage.held = []
    await store.inc()
    textOf(stock).insert(0, 'text')
    await until(() => storage.held.length === 2)
    const statuses = record(store.events, 'status')
    const drained = relay.drain()
    await until(() => idle.status === 'offline')
    expect(await ask(`${relay.url}/healthz`)).toMatchObject({ status: 503, body: '{"status":"draining"}\n' })
    expect([await knock(relay.url), peer.status, stock.closes]).toEqual([[1001, 'the relay is stopping'], 'online', []])
    for (const resolve of storage.held.splice(0)) resolve()
    storage.held = undefined
    await drained
    await until(() => store.status === 'offline')
    expect(statuses.map(([, status]) => status)).toEqual(['synced', 'offline'])
    expect(read(await inRoom((await startRelay({ storage })).url, 'room'))).toBe('text')
  })

  test('waits for a mirror to have everything, but no longer than it may', async () => {
    for (const timeout of [60_000, 50]) {
      const storage = new Unsteady()
      const far = await startRelay({ storage })
      const near = await startRelay({ peers: [far.url] })
      await until(() => near.connections[0].status === 'online')
      storage.held = []
      const address = await leave(near.url)
      let isDrained = false
      const drained = near.drain({ timeout }).then(() => {
        isDrained = true
      })
      await (timeout === 50 ? drained : until(async () => (await near.status()).connections.plaitdb === 0))
      expect(isDrained).toBe(timeout === 50)
      for (const resolve of storage.held.splice(0)) resolve()
      storage.held = undefined
      await drained
      expect((await fetchFrom(far.url, address)).all).toEqual({ key: 'notes' })
    }
  })
})

describe('relays that mirror each other', () => {
  test('each end up with every store and room, whichever was down when it was written', async () => {
    const ports = [await freePort(), await freePort()]
    const storages = ports.map(() => new MemoryStorage())
    const { identity } = await startPeer()
    const start = (at, more) =>
      startRelay({
        port: ports[at],
        storage: storages[at],
        identity,
        idleMs: 20,
        peers: [`ws://127.0.0.1:${ports[1 - at]}`],
        ...more,
      })
    const addresses = []
    for (const at of [0, 1]) {
      const alone = await start(at)
      addresses.push(await leave(alone.url, `alone ${at}`))
      await alone.close()
    }
    const both = [await start(0), await start(1)]
    await until(() =>
      both.every(({ connections }) => connections.filter(({ status }) => status === 'online').length === 2),
    )
    addresses.push(...(await Promise.all(both.map(({ url }, at) => leave(url, `together ${at}`)))))
    const clients = await Promise.all(both.map(({ url }) => inRoom(url, 'room')))
    for (const client of clients) textOf(client).insert(0, 'x')
    await until(() => clients.every((client) => read(client) === 'xx'))
    for (const client of clients) client.destroy()
    await until(async () =>
      (await Promise.all(both.map((relay) => relay.status()))).every(
        ({ stores, loaded }) => stores === 5 && loaded === 0,
      ),
    )
    await Promise.all(both.map((relay) => relay.close()))
    for (const at of [0, 1]) {
      const { url } = await start(at, { peers: [] })
      for (const address of addresses) expect((await fetchFrom(url, address)).all).toEqual({ key: address.path })
      expect(read(await inRoom(url, 'room'))).toBe('xx')
    }
  })

  const impatient = {
    ...systemRuntime,
    setTimer: (delayMs, callback) => systemRuntime.setTimer(delayMs >= 30_000 ? 50 : delayMs, callback),
  }

  test('stores that a mirror failed to load go there later, on the same link', async () => {
    const [storage, failing] = [new MemoryStorage(), new Unsteady()]
    const peer = await startPeer({ storage })
    for (let at = 0; at < 40; at++) await (await peer.counter(`count ${at}`)).inc()
    await peer.stop()
    const far = await startRelay({ storage: failing })
    failing.isDown = true
    const near = await startRelay({ storage, peers: [far.url], runtime: impatient })
    expect((await next(near.events, 'error'))[0].message).toMatch(/STORAGE_FAILED/)
    failing.isDown = false
    await until(async () => (await far.status()).largestStores.filter(({ bytes }) => bytes > 800).length === 40)
  })

  test('a store that a full mirror refused goes there later, though no device opens it again', async () => {
    const far = await startRelay({ limits: { totalBytes: 5000 } })
    const filler = await (await startPeer({ peers: [far.url] })).keyvalue('filler', {
      ...ANYONE,
      meta: new Uint8Array(4200),
    })
    await filler.synced()
    const near = await startRelay({ peers: [far.url], idleMs: 10, runtime: impatient })
    const errors = record(near.events, 'error')
    await until(() => near.connections[0].status === 'online')
    const addresses = await Promise.all(times(3, (at) => leave(near.url, `notes ${at}`)))
    await until(() => errors.length > 3 && near.loaded === 0)
    await far.remove(filler.address)
    for (const address of addresses) {
      const copy = await (await startPeer({ peers: [far.url] })).open(address)
      expect(await until(() => copy.get('key'))).toBe(address.path)
    }
  })
})
