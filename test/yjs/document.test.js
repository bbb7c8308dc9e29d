import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { MemoryStorage } from '../../src/index.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { namesIn, read, textOf, writers } from '../support/documents.js'
import { startProxy } from '../support/network/wire.js'
import { runScript } from '../support/processes.js'
import { mutate, randomForTest } from '../support/seed.js'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { collect, directory, failure, next, record, startPeer, startRelay, times, until } from '../support/world.js'

const PAIR = { ann: 'owner', bob: 'write' }
const entriesOf = async (store) => (await collect(store.history())).length
const tick = () => new Promise(setImmediate)

describe.each([false, true])('private: %s', (isPrivate) => {
  test('edits made apart merge, and the document is the same object throughout', async () => {
    const { ann, bob, sync } = await writers(PAIR, { private: isPrivate })
    const { doc } = bob.store
    textOf(ann.store).insert(0, 'middle')
    await sync()
    await bob.leave()
    textOf(ann.store).insert(0, 'start ')
    textOf(bob.store).insert(6, ' end')
    await bob.come()
    await sync()
    expect(read(ann.store)).toBe('start middle end')
    expect(read(bob.store)).toBe('start middle end')
    expect(bob.store.doc).toBe(doc)
  })

  test('awareness reaches those who are there and those who come, and ends with a close', async () => {
    const { ann, bob, address } = await writers(PAIR, { private: isPrivate })
    ann.store.awareness.setLocalStateField('name', 'Ann')
    await until(() => namesIn(bob.store).length === 1)
    await bob.store.close()
    const again = await openDocument(bob.peer, address)
    again.awareness.setLocalStateField('name', 'Bob')
    await until(() => namesIn(again).length === 2 && namesIn(ann.store).length === 2)
    await again.close()
    await until(() => namesIn(ann.store).length === 1)
    expect(namesIn(ann.store)).toEqual(['Ann'])
    expect(await entriesOf(ann.store)).toBe(0)
  })
})

test('a private document and its presence never cross the wire in the clear, and a revoked device is out of both', async () => {
  const relay = await startRelay()
  const proxy = await startProxy(relay.url)
  const [ann, bob, cat] = await Promise.all(times(3, () => startPeer({ peers: [proxy.url] })))
  const own = await openDocument(ann, 'diary', { private: true })
  const [revoked, kept] = [await bob.join(await own.invite()), await cat.join(await own.invite())]
  textOf(own).insert(0, 'a secret text')
  own.awareness.setLocalStateField('name', 'a secret name')
  await until(() => read(revoked) !== '' && namesIn(revoked).length === 1)
  await own.access.revoke('read', bob.identity.id)
  await own.synced()
  own.awareness.setLocalStateField('name', 'after')
  await until(() => namesIn(kept)[0] === 'after')
  await revoked.synced()
  expect(namesIn(revoked)).toEqual(['a secret name'])
  expect(proxy.messages.length).toBeGreaterThan(10)
  expect(proxy.messages.filter(({ data }) => data.includes('a secret'))).toEqual([])
})

test('a burst of typing shares entries, and a close stores its end', async () => {
  const path = directory()
  const peer = await startPeer({ directory: path })
  const store = await openDocument(peer, 'notes', { batchMs: Infinity })
  for (let at = 0; at < 200; at++) {
    textOf(store).insert(at, 'x')
    await tick()
  }
  await peer.stop()
  const again = await openDocument(await startPeer({ directory: path }), 'notes')
  expect(read(again)).toEqual('x'.repeat(200))
  expect(await entriesOf(again)).toBe(2)
})

test('opening and syncing writes nothing, even where Yjs would tidy up formatting', async () => {
  const { ann, bob, cat, sync, address } = await writers({ ...PAIR, cat: 'write' })
  textOf(ann.store).insert(0, 'some bold text')
  await sync()
  textOf(cat.store).observe(() => {})
  for (const { store } of [ann, bob]) textOf(store).format(5, 4, { bold: true })
  await sync()
  await cat.store.close()
  const again = await openDocument(cat.peer, address)
  await again.synced()
  expect(await entriesOf(again)).toBe(3)
  expect(textOf(again).toDelta()[1]).toEqual({ insert: 'bold', attributes: { bold: true } })
})

test('a snapshot gives the same document, and spares the replay', async () => {
  const storage = new FaultyStorage()
  const peer = await startPeer({ storage })
  const store = await openDocument(peer, 'notes')
  for (let at = 0; at < 100; at++) {
    textOf(store).insert(at >> 1, String(at % 10))
    await store.flush()
  }
  await store.close()
  storage.reads = 0
  expect(read(await openDocument(peer, 'notes'))).toEqual(read(store))
  expect(storage.reads).toBe(0)
})

test('edits outlast a full disk, and no snapshot holds what the log lacks', async () => {
  const storage = new FaultyStorage()
  const peer = await startPeer({ storage })
  const store = await openDocument(peer, 'notes')
  const errors = record(store.events, 'error')
  storage.full = true
  textOf(store).insert(0, 'kept')
  expect((await failure(store.flush())).code).toBe('STORAGE_FAILED')
  storage.full = false
  await next(store.events, 'write')
  for (let round = 0; round < 70; round++) {
    store.doc.getMap('filler').set('n', round)
    await store.flush()
  }
  storage.full = true
  textOf(store).insert(0, 'un')
  expect((await failure(store.close())).code).toBe('STORAGE_FAILED')
  expect(read(store)).toBe('unkept')
  expect(read(await openDocument(peer, 'notes'))).toBe('kept')
  expect(errors).toHaveLength(2)
})

test('an edit by a device that may not write is reported, and leaves the document', async () => {
  const { ann, eve, sync } = await writers({ ann: 'owner', eve: 'none' })
  textOf(ann.store).insert(0, 'text')
  await sync()
  const errors = record(eve.store.events, 'error')
  textOf(eve.store).insert(0, 'my ')
  const [, doc, previous] = await next(eve.store.events, 'rebuilt')
  expect(read({ doc })).toBe('text')
  expect(read({ doc: previous })).toBe('my text')
  expect(errors[0][0].code).toBe('ACCESS_DENIED')
  textOf(ann.store).insert(4, '!')
  await sync()
  expect(read(eve.store)).toBe('text!')
})

test('an edit after a close is reported, and a destroyed document is replaced', async () => {
  const store = await openDocument(await startPeer(), 'notes')
  textOf(store).insert(0, 'one')
  await Promise.all([next(store.events, 'rebuilt'), store.doc.destroy()])
  textOf(store).insert(3, ' two')
  await store.close()
  const errors = record(store.events, 'error')
  expect(read(store)).toBe('one two')
  textOf(store).insert(0, 'late ')
  expect(errors.map(([{ code }]) => code)).toEqual(['CLOSED'])
})

test('an update that the app applies too early is stored, although the log brings what it waits for', async () => {
  const { ann, bob, sync } = await writers(PAIR)
  const foreign = new Y.Doc()
  const updates = record(foreign, 'update')
  textOf({ doc: foreign }).insert(0, 'first')
  textOf({ doc: foreign }).insert(5, ' second')
  Y.applyUpdate(bob.store.doc, updates[1][0])
  Y.applyUpdate(ann.store.doc, updates[0][0])
  await sync(ann, bob)
  expect([read(ann.store), read(bob.store)]).toEqual(['first second', 'first second'])
})

test('an observer that throws, and operations that make no sense, harm nothing', async () => {
  const random = randomForTest()
  const { ann, bob, sync } = await writers(PAIR)
  const [errors, rejected] = [record(bob.store.events, 'error'), record(bob.store.events, 'rejected')]
  textOf(bob.store).observe(() => {
    throw new Error('No')
  })
  // An item of client 1 that names itself as its origin.
  const circular = Uint8Array.of(1, 1, 1, 0, 0x84, 1, 0, 1, 0x78, 0)
  for (const value of ['text', Uint8Array.of(9), circular]) await ann.store.write('UPDATE', null, value)
  textOf(ann.store).insert(0, 'text')
  await sync()
  expect(read(bob.store)).toBe('text')
  expect(rejected).toHaveLength(3)
  expect(errors[0][0].code).toBe('LISTENER_FAILED')
  const other = new Y.Doc()
  other.getMap('map').set('list', Y.Array.from([1, 'two', { three: 3 }]))
  for (let round = 0; round < 100; round++)
    await ann.store.write('UPDATE', null, mutate(random, Y.encodeStateAsUpdate(other)))
  await sync()
  expect(Y.encodeStateVector(bob.store.doc)).toEqual(Y.encodeStateVector(ann.store.doc))
})

test("an update listener that throws, on this device's edit or on another's, stops no later edit from being stored", async () => {
  const { ann, bob, sync } = await writers(PAIR)
  const fail = () => {
    throw new Error('No')
  }
  bob.store.doc.once('update', fail)
  textOf(ann.store).insert(0, 'one')
  await sync()
  bob.store.doc.once('update', fail)
  expect(() => textOf(bob.store).insert(3, ' two')).toThrow('No')
  textOf(bob.store).insert(7, ' three')
  await sync()
  expect(read(ann.store)).toBe('one two three')
})

test('an edit that peers would refuse is reported, and leaves the document', async () => {
  const { ann, bob, sync } = await writers(PAIR)
  ann.store.doc.getMap('map').set('deep', JSON.parse(`${'['.repeat(200)}${']'.repeat(200)}`))
  const [error] = await Promise.all([failure(ann.store.flush()), next(ann.store.events, 'rebuilt')])
  textOf(ann.store).insert(0, 'text')
  await sync()
  expect(error.message).toContain('nested more than 128')
  expect(read(bob.store)).toBe('text')
})

test('synced keeps its timeout while writes are held', async () => {
  const { ann, bob } = await writers(PAIR)
  await bob.leave()
  textOf(ann.store).insert(0, 'text')
  const held = bob.store.syncFromHeadHash(await ann.store.getHeadHash(), true, { timeout: Infinity })
  textOf(bob.store).insert(0, 'held')
  expect((await failure(bob.store.synced({ timeout: 1 }))).code).toBe('TIMEOUT')
  await Promise.all([bob.come(), held])
})

test('peers that share a storage share edits and presence, with no network', async () => {
  const storage = new MemoryStorage()
  const first = await startPeer({ storage, offline: true })
  const second = await startPeer({ storage, identity: first.identity })
  const [left, right] = [await openDocument(first, 'notes'), await openDocument(second, 'notes')]
  const { doc } = right
  textOf(left).insert(0, 'text')
  left.awareness.setLocalStateField('name', 'Left')
  right.awareness.setLocalStateField('name', 'Right')
  await until(() => read({ doc }) === 'text' && namesIn(left).length === 2 && namesIn(right).length === 2)
  await left.drop()
  await until(() =>
    failure(right.invite()).then(
      ({ code }) => code === 'CLOSED',
      () => false,
    ),
  )
  expect(await storage.list()).toEqual([])
})

test('a view of the past has the document as it was', async () => {
  const store = await openDocument(await startPeer(), 'notes')
  textOf(store).insert(0, 'then')
  const hash = await store.getHeadHash()
  textOf(store).insert(4, ' and now')
  expect(read(await store.at(hash))).toBe('then')
})

test('an open document stores its edits, and lets Node exit', async () => {
  const path = directory()
  const body = `const { openDocument } = await import('./dist/yjs/index.js')
    const { doc } = await openDocument(await PlaitDB.createInstance({ directory: input.path }), 'notes')
    doc.getText('text').insert(0, 'text')`
  expect(await runScript(body, { path }).ended).toEqual({ code: 0, signal: null })
  expect(read(await openDocument(await startPeer({ directory: path }), 'notes'))).toBe('text')
})
