// The y-websocket endpoint, with the stock provider.
import { once } from 'node:events'
import { describe, expect, test } from 'vitest'
import { WebSocket } from 'ws'
import { Awareness, encodeAwarenessUpdate } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { encodeMessage } from '../../../src/relay/rooms/messages.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { namesIn, read, stockClient, textOf, whenSynced, writers } from '../../support/documents.js'
import { inRoom, refusalOf } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { FaultyStorage } from '../../support/storage/faulty-storage.js'
import { collect, directory, failure, record, startPeer, startRelay, times, until } from '../../support/world.js'

describe('a named room', () => {
  test('carries edits and awareness between its clients, and to no other room', async () => {
    const { url } = await startRelay({ token: 'a+b c' })
    const options = { params: { token: 'a+b c' } }
    const [ann, bob, other] = await Promise.all(['a/100% ü', 'a/100% ü', 'a'].map((room) => inRoom(url, room, options)))
    textOf(ann).insert(0, 'text')
    ann.awareness.setLocalStateField('name', 'Ann')
    await until(() => read(bob) === 'text' && namesIn(bob).length === 1)
    const late = await inRoom(url, 'a/100% ü', options)
    expect(read(late)).toBe('text')
    expect(namesIn(late)).toEqual(['Ann'])
    expect(read(other)).toBe('')
    expect(namesIn(other)).toEqual([])
    ann.shouldConnect = false
    ann.ws.terminate()
    await until(() => namesIn(bob).length === 0)
    ann.connect()
    await until(() => ann.synced)
    textOf(ann).insert(0, 'more ')
    await until(() => read(bob) === 'more text')
    await bob.awareness.setLocalStateField('name', 'Bob')
    await until(() => namesIn(ann).length === 2)
    textOf(ann).insert(0, '!')
    await until(() => read(bob)[0] === '!')
    expect(namesIn(bob)).toEqual(['Ann', 'Bob'])
  })

  test('sends a client away for good whose document is too large for a message', async () => {
    const { url } = await startRelay()
    const ann = await inRoom(url, 'notes')
    ann.doc.getMap('files').set('film', new Uint8Array(17 << 20))
    expect(await refusalOf(ann)).toEqual([
      4400,
      "A message has more than 16777216 bytes (the relay's limit messageBytes)",
    ])
  })

  test('a client that has left /yjs out of its URL never takes itself for synced, and is told', async () => {
    const provider = stockClient(`${(await startRelay()).url}/wrong`, 'notes')
    const syncs = record(provider, 'sync')
    expect(await refusalOf(provider)).toEqual([4400, expect.stringMatching(/connect at \/yjs$/)])
    expect(syncs).toEqual([])
  })

  test('keeps whatever a client has seen when the relay is killed', async () => {
    const path = directory()
    const start = () => runCommand(['relay', '--port', '0', '--directory', path])
    const first = start()
    const [ann, bob] = [await inRoom(await first.line(0), 'notes'), await inRoom(await first.line(0), 'notes')]
    for (let at = 0; at < 50; at++) textOf(ann).insert(at, 'x')
    await until(() => read(bob).length === 50)
    await first.kill()
    expect(await whenSynced(stockClient(await start().line(0), 'notes'))).toBe('x'.repeat(50))
  })

  test('unloads when idle, and on slow storage has its content there when sync fires, and takes offline edits', async () => {
    class SlowStorage extends FaultyStorage {
      async read(...args) {
        for (let turn = 0; turn < 2000; turn++) await new Promise(setImmediate)
        return super.read(...args)
      }
    }
    const relay = await startRelay({ storage: new SlowStorage(), idleMs: 1 })
    const first = await inRoom(relay.url, 'notes')
    textOf(first).insert(0, 'stored')
    first.disconnect()
    await until(() => relay.rooms === 0 && relay.loaded === 0)
    const doc = new Y.Doc()
    doc.getMap('map').set('made', 'offline')
    expect(await whenSynced(stockClient(relay.url, 'notes', { doc }))).toBe('stored')
    first.connect()
    await until(() => first.doc.getMap('map').has('made'))
  })

  test('is a store that the relay owns and peers can read, to which a mere visit adds nothing', async () => {
    const relay = await startRelay()
    const ann = await inRoom(relay.url, 'notes')
    textOf(ann).insert(0, 'some text')
    textOf(ann).delete(0, 5)
    const store = await openDocument(await startPeer({ peers: [relay.url] }), await relay.addressOf('notes'))
    await until(() => read(store) === 'text')
    const before = await store.getHeadHash()
    const doc = new Y.Doc()
    Y.applyUpdate(doc, Y.encodeStateAsUpdate(ann.doc))
    const visitor = await inRoom(relay.url, 'notes', { doc })
    visitor.awareness.setLocalStateField('name', 'Visitor')
    await until(() => namesIn(store).length === 1)
    await store.synced()
    expect(await store.getHeadHash()).toEqual(before)
    expect(store.access.write).toEqual([relay.id])
    expect(await (await fetch(`${relay.url.replace('ws', 'http')}/yjs`)).json()).toEqual({ id: relay.id })
  })

  test('echoes awareness, and speaks even to a client that has none, so that neither gives up', async () => {
    const { url } = await startRelay({ heartbeatMs: 100 })
    const provider = await inRoom(url, 'notes')
    const messages = record(provider.ws, 'message')
    provider.awareness.setLocalStateField('name', 'Lone')
    await until(() => messages.some(([data]) => Buffer.from(data).includes('Lone')))
    provider.awareness.setLocalState(null)
    await until(() => messages.length > 8)
    expect(provider.closes).toEqual([])
  })

  test.each([[{}], [{ token: 'wrong' }]])('sends a client with the params %j away for good', async (params) => {
    const provider = stockClient((await startRelay({ token: 'secret' })).url, 'notes', { params })
    expect(await refusalOf(provider)).toEqual([4401, 'the token is missing or wrong'])
    expect(provider.closes).toHaveLength(1)
  })

  test('shows no edit that storage has refused, and takes it once storage works', async () => {
    const storage = new FaultyStorage()
    const relay = await startRelay({ storage })
    const errors = record(relay.events, 'error')
    const [ann, bob] = [await inRoom(relay.url, 'notes'), await inRoom(relay.url, 'notes')]
    storage.full = true
    textOf(ann).insert(0, 'text')
    await until(() => ann.closes.length > 1)
    expect(read(bob)).toBe('')
    expect(ann.closes[0]).toEqual([1013, "The relay's storage failed"])
    expect(errors[0][0].code).toBe('STORAGE_FAILED')
    storage.full = false
    await until(() => read(bob) === 'text')
  })

  test('takes a document larger than any entry', async () => {
    const { url } = await startRelay()
    const [ann, bob] = [await inRoom(url, 'notes'), await inRoom(url, 'notes')]
    textOf(ann).insert(0, 'x'.repeat(3_000_000))
    textOf(ann).insert(0, 'y')
    await until(() => textOf(bob).length === 3_000_001)
    expect(ann.closes).toEqual([])
  })

  test('is not stalled or blocked by repeated questions, values that are too deep, or a crowd of states', async () => {
    const { url } = await startRelay()
    const ann = await inRoom(url, 'notes')
    const connect = async (...messages) => {
      const socket = new WebSocket(`${url}/yjs/notes`)
      const heard = record(socket, 'message')
      await once(socket, 'open')
      for (const message of messages) socket.send(message)
      return Object.assign(socket, { heard })
    }
    const codeFor = async (...messages) => (await once(await connect(...messages), 'close'))[0]
    const deep = JSON.parse(`${'['.repeat(200)}${']'.repeat(200)}`)
    const stateOf = (state) => {
      const awareness = new Awareness(new Y.Doc())
      awareness.setLocalState(state)
      const update = encodeAwarenessUpdate(awareness, [awareness.clientID])
      awareness.destroy()
      return encodeMessage('awareness', update)
    }
    const doc = new Y.Doc()
    doc.getText('other').insertEmbed(0, deep)
    for (const message of [
      encodeMessage('update', Y.encodeStateAsUpdate(doc)),
      stateOf({ deep }),
      stateOf({ long: 'x'.repeat(20_000) }),
    ]) {
      expect(await codeFor(message)).toBe(4400)
    }
    const asker = await connect(
      ...times(1000, () => Uint8Array.of(0, 0, 1, 0)),
      ...times(200, () => stateOf({ name: 'Crowd' })),
    )
    await until(() => namesIn(ann).length >= 64)
    textOf(ann).insert(0, 'text')
    await until(() => asker.heard.some(([data]) => data.includes('text')))
    expect(asker.heard.filter(([data]) => data[0] === 0 && data[1] === 1).length).toBeLessThan(500)
    const late = await inRoom(url, 'notes')
    expect(read(late)).toBe('text')
    expect(namesIn(late)).toHaveLength(64)
  })

  test('closes only the connection that sends nonsense', async () => {
    const random = randomForTest()
    const relay = await startRelay()
    const errors = record(relay.events, 'error')
    const ann = await inRoom(relay.url, 'notes')
    const send = async (message) => {
      const socket = new WebSocket(`${relay.url}/yjs/notes`)
      await once(socket, 'open')
      socket.send(message)
      socket.send(Uint8Array.of(0, 9, 0))
      return (await once(socket, 'close'))[0]
    }
    const other = new Y.Doc()
    other.getMap('map').set('key', 'value')
    const update = Y.encodeStateAsUpdate(other)
    const samples = [Uint8Array.of(0, 2, update.length, ...update), Uint8Array.of(1, 6, 1, 5, 1, 2, 0x7b, 0x7d)]
    for (let round = 0; round < 60; round++) expect(await send(mutate(random, random.pick(samples)))).toBe(4400)
    expect([await send(new Uint8Array(0)), await send(new Uint8Array(17 << 20))]).toEqual([4400, 4400])
    textOf(ann).insert(0, 'text')
    const bob = await inRoom(relay.url, 'notes')
    await until(() => read(bob) === 'text')
    expect(ann.closes).toEqual([])
    expect(errors).toEqual([])
  })
})

describe('a room that is the address of a store', () => {
  async function opened(options) {
    const world = await writers({ owner: 'owner', admin: 'admin', writer: 'write' }, options)
    const { owner, relay, sync, address } = world
    await owner.store.access.grant('write', relay.id)
    textOf(owner.store).insert(0, 'native')
    await sync()
    const client = (ticket, more) => stockClient(relay.url, String(address), { params: { ticket }, ...more })
    const enter = async (role, issuer = owner) => {
      const provider = client(await issuer.store.ticket({ role }))
      await whenSynced(provider)
      return provider
    }
    return { ...world, client, enter }
  }

  test('lets stock clients and peers edit live, and see each other', async () => {
    const { owner, relay, enter } = await opened()
    owner.store.awareness.setLocalStateField('name', 'Native')
    const stock = await enter('write')
    stock.awareness.setLocalStateField('name', 'Stock')
    textOf(stock).insert(6, ' stock')
    await until(() => read(owner.store) === 'native stock')
    textOf(owner.store).insert(0, '> ')
    await until(() => read(stock) === '> native stock' && namesIn(stock).length + namesIn(owner.store).length === 4)
    expect((await collect(owner.store.history()))[1].identity.id).toBe(relay.id)
    stock.disconnect()
    await until(() => namesIn(owner.store).length === 1)
    // Without the renewal that y-protocols makes every 15 seconds.
    clearInterval(owner.store.awareness._checkInterval)
    stock.connect()
    await until(() => namesIn(stock).length === 2)
  })

  test('drops both the updates and the sync step 2 of a client with a read ticket', async () => {
    const { owner, client } = await opened()
    const doc = new Y.Doc()
    textOf({ doc }).insert(0, 'offline')
    const reader = client(await owner.store.ticket({ role: 'read' }), { doc })
    await whenSynced(reader)
    textOf(reader).delete(0, 13)
    reader.awareness.setLocalStateField('name', 'Reader')
    await until(() => namesIn(owner.store).length === 1)
    textOf(owner.store).insert(6, '!')
    await until(() => read(reader) === '!')
    expect(await whenSynced(client(await owner.store.ticket()))).toBe('native!')
  })

  test('refuses a ticket that is missing, altered, for another store, or not by an admin', async () => {
    const { owner, admin, writer, client, sync } = await opened()
    const ticket = await owner.store.ticket({ role: 'read' })
    const elsewhere = await (await openDocument(owner.peer, 'other')).ticket()
    const stale = await admin.store.ticket()
    await owner.store.access.revoke('admin', admin.id)
    await sync(owner)
    for (const bad of ['', ticket.replace('-1-AA', '-1-AQ'), elsewhere, stale]) {
      expect((await refusalOf(client(bad)))[0]).toBe(4401)
    }
    expect((await failure(writer.store.ticket())).code).toBe('ACCESS_DENIED')
  })

  test('ends access on a live socket when the ticket expires, its issuer is revoked, or the relay is', async () => {
    let skewMs = 0
    const runtime = {
      ...systemRuntime,
      now: () => Date.now() + skewMs,
      setTimer: (ms, then) => systemRuntime.setTimer(ms > 60_000 ? 5 : ms, then),
    }
    const { owner, admin, relay, client, enter } = await opened({ relay: { runtime } })
    const brief = client(await owner.store.ticket({ expiresIn: 600_000 }))
    await whenSynced(brief)
    const [byAdmin, byOwner] = [await enter('write', admin), await enter('read')]
    skewMs = 600_001
    expect(await refusalOf(brief)).toEqual([4401, 'The ticket has expired'])
    await owner.store.access.revoke('admin', admin.id)
    expect((await refusalOf(byAdmin))[0]).toBe(4401)
    expect(byOwner.closes).toEqual([])
    await owner.store.access.revoke('write', relay.id)
    expect(await refusalOf(byOwner)).toEqual([4403, expect.stringContaining(relay.id)])
  })

  test('must be a public Yjs store that the relay has, or gets from another', async () => {
    const far = await startRelay()
    const near = await startRelay({ peers: [far.url] })
    const peer = await startPeer({ peers: [far.url] })
    const store = await openDocument(peer, 'notes', { write: [peer.identity.id, near.id] })
    textOf(store).insert(0, 'far')
    await store.synced()
    const params = { ticket: await store.ticket() }
    expect(await whenSynced(stockClient(near.url, store.id.slice(1), { params }))).toBe('far')
    expect((await refusalOf(stockClient((await startRelay()).url, store.id, { params })))[0]).toBe(4404)
    expect((await failure((await openDocument(peer, 'secret', { private: true })).ticket())).code).toBe('TYPE_MISMATCH')
  })

  /** All that the writer does from now on is voided by `strike()`. */
  async function theft() {
    const world = await opened()
    const { owner, writer, sync } = world
    const keep = await owner.store.getHeadHash()
    const strike = async () => {
      await sync(writer, owner)
      const hash = await owner.store.access.revoke('write', writer.id, { keep })
      await sync(owner)
      return hash
    }
    return { ...world, strike }
  }

  test('takes void text out of a stock client, whose own edits go on', async () => {
    const { owner, writer, enter, strike } = await theft()
    const stock = await enter('write')
    textOf(writer.store).insert(6, ' STOLEN')
    await until(() => read(stock) === 'native STOLEN')
    await strike()
    await until(() => read(stock) === 'native')
    textOf(stock).insert(6, '!')
    await until(() => read(owner.store).endsWith('!'))
    stock.disconnect()
    textOf(stock).delete(0, 1)
    stock.connect()
    await until(() => read(owner.store) === 'ative!')
    expect(read(stock)).toBe('ative!')
  })

  test('does not let a stock client bring back void deletions, keeps its inserts, and tells it to start anew', async () => {
    const { owner, writer, enter, strike, sync } = await theft()
    const stock = await enter('write')
    textOf(writer.store).delete(0, 2)
    await until(() => read(stock) === 'tive')
    stock.disconnect()
    textOf(stock).insert(4, '!')
    await strike()
    stock.connect()
    expect(await refusalOf(stock)).toEqual([4409, expect.stringContaining('new Y.Doc')])
    await until(() => read(owner.store) === 'native!')
    const fresh = await enter('write')
    await sync(owner)
    textOf(owner.store).insert(0, '>')
    await until(() => read(fresh) === '>native!')
    fresh.disconnect()
    textOf(fresh).delete(1, 2)
    fresh.connect()
    await until(() => read(owner.store) === '>tive!')
  })

  test('does not let a stock client make an undone revocation last', async () => {
    const { owner, writer, enter, strike, sync } = await theft()
    textOf(writer.store).insert(6, ' work')
    const revocation = await strike()
    const stock = await enter('write')
    await owner.store.access.undo(revocation)
    expect((await refusalOf(stock))[0]).toBe(4409)
    await sync(owner)
    expect(read(owner.store)).toBe('native work')
  })

  test("keeps a stock client's edit to a type that a void update had deleted", async () => {
    const { owner, writer, enter, sync } = await opened()
    const paragraphOf = ({ doc }) => doc.getMap('map').get('paragraph')
    owner.store.doc.getMap('map').set('paragraph', new Y.Text('old'))
    await sync()
    const [keep, stock] = [await owner.store.getHeadHash(), await enter('write')]
    stock.disconnect()
    paragraphOf(stock).insert(3, ' new')
    textOf(stock).insert(0, '>')
    writer.store.doc.getMap('map').delete('paragraph')
    await sync(writer)
    stock.connect()
    await until(() => read(owner.store) === '>native')
    await owner.store.access.revoke('write', writer.id, { keep })
    expect(paragraphOf(owner.store).toString()).toBe('old new')
  })
})
