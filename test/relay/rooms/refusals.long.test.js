// Each version of y-websocket, refused in each way. Those before 3.1 come back whatever the code.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebsocketProvider } from 'y-websocket'
import { WebsocketProvider as Provider15 } from 'y-websocket-1.5'
import { WebsocketProvider as Provider21 } from 'y-websocket-2.1'
import { WebsocketProvider as Provider30 } from 'y-websocket-3.0'
import * as Y from 'yjs'
import { RELAY } from '../../../src/base/limits.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { namesIn, read, stockClient, textOf, whenSynced, writers } from '../../support/documents.js'
import { inRoom, knock, refusalOf } from '../../support/network/relays.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { record, startPeer, startRelay, times, until } from '../../support/world.js'

const OLD = { 1.5: Provider15, 2.1: Provider21, '3.0': Provider30 }
const ALL = { ...OLD, 3.1: WebsocketProvider }

/** Timers may fire a little early. Load only makes them later. */
const SLACK_MS = 50

function docWith(text) {
  const doc = new Y.Doc()
  textOf({ doc }).insert(0, text)
  return doc
}

/** A client with its own default back-off, and a URL of its own. `closedAt` has the time of each close. */
function clientOf(version, { url, room = 'notes', params, makeDoc }) {
  const options = { Provider: ALL[version], maxBackoffTime: 2500, params: { ...params, version }, doc: makeDoc?.() }
  const provider = Object.assign(stockClient(url, room, options), { closedAt: [] })
  provider.on('connection-close', () => provider.closedAt.push(performance.now()))
  return provider
}

async function ticketed({ grants = true, syncs = true, expiresIn } = {}) {
  const relay = await startRelay()
  const peer = await startPeer({ peers: syncs ? [relay.url] : [] })
  const store = await openDocument(peer, 'notes', { write: [peer.identity.id, ...(grants ? [relay.id] : [])] })
  textOf(store).insert(0, 'text')
  if (syncs) await store.synced()
  return { url: relay.url, room: store.id, params: { ticket: await store.ticket({ expiresIn }) } }
}

async function withVoidDeletion() {
  const { owner, thief, relay, sync } = await writers({ owner: 'owner', thief: 'write' })
  await owner.store.access.grant('write', relay.id)
  textOf(owner.store).insert(0, 'text')
  await sync()
  const keep = await owner.store.getHeadHash()
  textOf(thief.store).delete(0, 2)
  await sync()
  const stale = Y.encodeStateAsUpdate(thief.store.doc)
  await owner.store.access.revoke('write', thief.id, { keep })
  await sync(owner)
  const makeDoc = () => {
    const doc = new Y.Doc()
    Y.applyUpdate(doc, stale)
    return doc
  }
  return { url: relay.url, room: owner.store.id, params: { ticket: await owner.store.ticket() }, makeDoc }
}

const at = async (options, more) => ({ url: (await startRelay(options)).url, ...more })
const large = { makeDoc: () => docWith('x'.repeat(200_000)) }

const FINAL = [
  ['a wrong token', 4401, () => at({ token: 'secret' })],
  ['an expired token', 4401, () => at({ token: () => ({ expires: 5 }) })],
  ['no ticket', 4401, async () => ({ ...(await ticketed()), params: {} })],
  ['an expired ticket', 4401, () => ticketed({ expiresIn: 1 })],
  ['a store that has not granted the relay', 4403, () => ticketed({ grants: false })],
  ['a store that the relay lacks', 4404, () => ticketed({ syncs: false })],
  ['an address that makes no sense', 4400, () => at({}, { room: '/plaitdb/bafy/notes' })],
  ['a URL without /yjs', 4400, async () => ({ url: `${(await startRelay()).url}/wrong` })],
  ['a message that is too large', 4400, () => at({ limits: { messageBytes: 100_000 } }, large)],
  ['a document that is too large', 4413, () => at({ limits: { roomBytes: 100_000 } }, large)],
  ['a full quota', 4413, () => at({ limits: { storeBytes: 100_000 } }, large)],
  ['void deletions', 4409, withVoidDeletion],
]

const PASSING = [
  [
    'a limit on connections',
    1013,
    async () => {
      const { url } = await startRelay({ limits: { connections: 1 } })
      await knock(url)
      return { url }
    },
  ],
  ['a token function that fails', 1001, () => at({ token: () => Promise.reject(new Error('No')) })],
  [
    'storage that fails',
    1013,
    async () => {
      const storage = new FaultyStorage()
      const target = await at({ storage }, { makeDoc: () => docWith('text') })
      storage.full = true
      return target
    },
  ],
]

async function expectSlowed(provider, code) {
  await until(() => provider.closes.length > 0)
  const syncs = record(provider, 'sync')
  await until(() => provider.closes.length > 1)
  expect(provider.closes.slice(0, 2).map(([closed]) => closed)).toEqual([code, code])
  expect(provider.closedAt[1] - provider.closedAt[0]).toBeGreaterThan(RELAY.firstRefusalWaitMs - SLACK_MS)
  expect(syncs).toEqual([])
}

test.each(FINAL)('for %s, 3.1 is told once, and older versions are slowed', async (_, code, setUp) => {
  const target = await setUp()
  const current = clientOf('3.1', target)
  const closed = record(current, 'closed')
  await Promise.all(Object.keys(OLD).map((version) => expectSlowed(clientOf(version, target), code)))
  await refusalOf(current)
  expect(closed.map(([event]) => event)).toEqual([{ code, reason: expect.stringMatching(/\w/) }])
})

test.each(PASSING)('for %s, every version is told and slowed', async (_, code, setUp) => {
  const target = await setUp()
  await Promise.all(Object.keys(ALL).map((version) => expectSlowed(clientOf(version, target), code)))
})

test('the wait doubles, and a client is in once the cause has gone', async () => {
  let isKnown = false
  const provider = clientOf('3.0', await at({ token: () => isKnown }, { makeDoc: () => docWith('text') }))
  await until(() => provider.closes.length === 3)
  isKnown = true
  expect(provider.closedAt[2] - provider.closedAt[1]).toBeGreaterThan(2 * RELAY.firstRefusalWaitMs - SLACK_MS)
  expect(await whenSynced(provider)).toBe('text')
  expect(provider.closes).toHaveLength(3)
})

test('3.1 is told why also beside an older client with the same request', async () => {
  const { url } = await startRelay({ token: 'secret' })
  const old = stockClient(url, 'notes', { Provider: Provider30 })
  await until(() => old.closes.length > 0)
  expect(await refusalOf(stockClient(url, 'notes'))).toEqual([4401, 'the token is missing or wrong'])
})

describe('a refusal that waits', () => {
  /** Sockets that have been refused once, and are open again. */
  async function waitingAt(url, count = 1) {
    await knock(`${url}/yjs/notes`)
    const waiting = times(count, () => knock(`${url}/yjs/notes`))
    await Promise.all(waiting.map(({ socket }) => once(socket, 'open')))
    return waiting
  }

  function setLimits(limits) {
    const before = { ...RELAY }
    Object.assign(RELAY, limits)
    onTestFinished(() => Object.assign(RELAY, before))
  }

  const AN_HOUR = { firstRefusalWaitMs: 3_600_000, longestRefusalWaitMs: 3_600_000, refusalMemoryMs: 3_600_000 }

  test('takes no place from a client that may enter', async () => {
    setLimits(AN_HOUR)
    const { url } = await startRelay({ token: 'secret', limits: { connections: 1 } })
    await waitingAt(url)
    expect(await knock(`${url}/yjs/notes?token=secret`)).toBe('in')
  })

  test("ends when the relay closes, also on the operator's own server", async () => {
    setLimits(AN_HOUR)
    const server = createServer().listen(0, '127.0.0.1')
    onTestFinished(() => server.close())
    await once(server, 'listening')
    const relay = await startRelay({ server, token: 'secret' })
    const [waiting] = await waitingAt(relay.url)
    await relay.close()
    expect(await waiting).toEqual([4401, 'the token is missing or wrong'])
  })

  test('gives way to a failed upgrade once too many wait', async () => {
    setLimits({ ...AN_HOUR, waitingRefusals: 2 })
    const { url } = await startRelay({ token: 'secret' })
    await waitingAt(url, 2)
    expect(await knock(`${url}/yjs/notes`)).toMatchObject({ status: 503, body: 'the token is missing or wrong\n' })
    expect(await knock(`${url}/yjs/other`)).toEqual([4401, 'the token is missing or wrong'])
  })

  test('holds up no client with the same request whose state is taken', async () => {
    setLimits(AN_HOUR)
    const { url } = await startRelay({ limits: { roomBytes: 100_000 } })
    await refusalOf(stockClient(url, 'notes', { doc: large.makeDoc() }))
    expect(await whenSynced(stockClient(url, 'notes', { doc: docWith('small') }))).toBe('small')
  })
})

test.each(Object.keys(OLD))('%s shares edits and awareness with 3.1', async (version) => {
  const { url } = await startRelay()
  const [old, current] = [await inRoom(url, 'notes', { Provider: OLD[version] }), await inRoom(url, 'notes')]
  textOf(old).insert(0, 'old')
  old.awareness.setLocalStateField('name', 'Old')
  await until(() => read(current) === 'old' && namesIn(current).length === 1)
  textOf(current).insert(3, ' new')
  await until(() => read(old) === 'old new')
  expect(old.closes).toEqual([])
})
