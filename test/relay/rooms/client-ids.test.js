// Yjs allows client ids of 53 bits, and a room's own marks lie among them.
import { expect, test } from 'vitest'
import * as Y from 'yjs'
import { markerOf, markerUpdate } from '../../../src/relay/rooms/void-markers.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { namesIn, read, textOf, writers } from '../../support/documents.js'
import { inRoom } from '../../support/network/relays.js'
import { collect, directory, startPeer, startRelay, until } from '../../support/world.js'

const AMONG_MARKS = 2 ** 52 + 5
const docWithId = (clientID) => Object.assign(new Y.Doc(), { clientID })
const clientsOf = ({ doc }) => [...doc.store.clients.keys()]

test.each([2 ** 52 - 1, 2 ** 52, AMONG_MARKS, 2 ** 53 - 1])(
  'the edits and the awareness of client %d reach others, and outlast a restart',
  async (id) => {
    const path = directory()
    const relay = await startRelay({ directory: path })
    const doc = docWithId(id)
    textOf({ doc }).insert(0, 'x')
    const [ann, bob] = [await inRoom(relay.url, 'notes', { doc }), await inRoom(relay.url, 'notes')]
    textOf(ann).insert(1, 'text')
    textOf(ann).delete(0, 1)
    ann.awareness.setLocalStateField('name', 'Ann')
    await until(() => read(bob) === 'text' && namesIn(bob).length === 1)
    await relay.close()
    expect(read(await inRoom((await startRelay({ directory: path })).url, 'notes'))).toBe('text')
  },
)

test('a client whose first edit looks like a mark loses no later one', async () => {
  const { url } = await startRelay()
  const bob = await inRoom(url, 'notes')
  bob.doc.getMap('map').set('paragraph', new Y.Text())
  const doc = docWithId(AMONG_MARKS)
  Y.applyUpdate(doc, Y.encodeStateAsUpdate(bob.doc))
  doc.getMap('map').get('paragraph').insert(0, 'x')
  doc.getMap('map').delete('paragraph')
  expect(doc.store.clients.get(AMONG_MARKS)).toEqual([new Y.GC(Y.createID(AMONG_MARKS, 0), 1)])
  const ann = await inRoom(url, 'notes', { doc })
  textOf(ann).insert(0, 'text')
  await until(() => read(bob) === 'text')
  expect(ann.closes).toEqual([])
})

test('marks are not stored, whether they come in a state or in an update', async () => {
  const { owner, thief, relay, sync } = await writers({ owner: 'owner', thief: 'write' })
  await owner.store.access.grant('write', relay.id)
  const keep = await owner.store.getHeadHash()
  textOf(thief.store).insert(0, 'STOLEN')
  await sync()
  await owner.store.access.revoke('write', thief.id, { keep })
  await sync(owner)
  const stock = await inRoom(relay.url, owner.store.id, { params: { ticket: await owner.store.ticket() } })
  await until(() => clientsOf(stock).some((id) => id >= 2 ** 52))
  Y.applyUpdate(stock.doc, markerUpdate(markerOf(['of another relay'])))
  stock.disconnect()
  textOf(stock).insert(0, 'text')
  stock.connect()
  await until(() => read(owner.store) === 'text')
  expect(clientsOf(owner.store).filter((id) => id >= 2 ** 52)).toEqual([])
  expect(owner.store.doc.store.pendingDs).toBeNull()
})

test('a store that holds a mark opens whole as a room, and a visit adds nothing to it', async () => {
  const relay = await startRelay()
  const peer = await startPeer({ peers: [relay.url] })
  const store = await openDocument(peer, 'notes', { write: [peer.identity.id, relay.id] })
  Y.applyUpdate(store.doc, markerUpdate(markerOf(['a ruling'])))
  textOf(store).insert(0, 'text')
  await store.synced()
  const params = { ticket: await store.ticket() }
  const { doc } = await inRoom(relay.url, store.id, { params })
  expect(read({ doc })).toBe('text')
  const copy = new Y.Doc()
  Y.applyUpdate(copy, Y.encodeStateAsUpdate(doc))
  const visitor = await inRoom(relay.url, store.id, { params, doc: copy })
  visitor.awareness.setLocalStateField('name', 'Visitor')
  await until(() => namesIn(store).length === 1)
  await store.synced()
  expect(await collect(store.history())).toHaveLength(1)
})
