import { describe, expect, test } from 'vitest'
import { MemoryStorage } from '../../../src/index.ts'
import { inChromium, useBrowser } from '../../support/browser.js'
import { ask, inRoom, knock, leave } from '../../support/network/relays.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { startPeer, startRelay } from '../../support/world.js'

const ADMIN = { token: 'admin' }

test('/healthz follows the storage', async () => {
  const storage = new FaultyStorage()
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
      const statusesWith = (...all) => Promise.all(all.map((options) => statusOf(guarded + path, options)))
      expect(await statusesWith({}, { token: 'client' }, { token: 'admi' })).toEqual([401, 401, 401])
      expect(await statusesWith(ADMIN, basic)).toEqual([200, 200])
      expect(await statusOf(`${guarded}${path}?token=admin`)).toBe(401)
    }
    const { url } = await startRelay()
    const { root } = await leave(url)
    expect(await statusOf(`${url}/status`)).toBe(403)
    expect(await statusOf(`${url}/stores/${root}`, { method: 'DELETE', token: 'any' })).toBe(403)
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
    expect(await page.$$('img')).toHaveLength(0)
    expect(await page.title()).toBe('PlaitDB relay')
    expect(await page.evaluate(() => getComputedStyle(document.querySelector('dl')).display)).toBe('grid')
  })
})
