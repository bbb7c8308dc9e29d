// `device.laptop` tells of a relay and a peer that run in Node.
import { PlaitDB } from 'plaitdb'
import { expo } from 'plaitdb/expo'
import { openDocument } from 'plaitdb/yjs'
import { expect, test } from './testing.js'

const { relay, address, invite } = device.laptop
const start = (name) => PlaitDB.createInstance({ ...expo({ name }), peers: [relay] })
const until = (emitter, name, holds) =>
  new Promise((resolve) => (holds() ? resolve() : emitter.on(name, () => holds() && resolve())))

/** The laptop answers each question with its length. */
async function ask(store, question) {
  await store.put('question', question)
  await until(store.events, 'change', () => store.get('answer') !== undefined)
  return store.get('answer')
}

test('a store syncs with Node, both ways', async () => {
  const peer = await start('public')
  expect(await ask(await peer.keyvalue(address), 'é'.repeat(40_000))).toBe(40_000)
  await peer.stop()
})

test('a private store is joined by invite, syncs, and reopens offline', async () => {
  const peer = await start('private')
  const store = await peer.join(invite)
  expect(await ask(store, 'secret')).toBe(6)
  await peer.stop()
  const offline = await PlaitDB.createInstance(expo({ name: 'private' }))
  const again = await offline.open(store.address)
  expect([again.private, again.get('answer')]).toEqual([true, 6])
  await offline.stop()
})

test('a Yjs document and its awareness reach another peer', async () => {
  const peers = await Promise.all([start('writer'), start('reader')])
  const notes = await openDocument(peers[0], 'notes', { write: ['*'] })
  notes.doc.getText().insert(0, 'Hello 😀')
  await notes.synced()
  const copy = await openDocument(peers[1], notes.address)
  await copy.synced()
  expect(copy.doc.getText().toString()).toBe('Hello 😀')
  const nameOfWriter = () => copy.awareness.getStates().get(notes.doc.clientID)?.name
  const heard = until(copy.awareness, 'change', nameOfWriter)
  notes.awareness.setLocalState({ name: 'Ann' })
  await heard
  expect(nameOfWriter()).toBe('Ann')
  await Promise.all(peers.map((peer) => peer.stop()))
})

test('a peer whose socket was cut in the background dials as soon as the app is back', async () => {
  const peer = await start('resumed')
  await until(peer.events, 'status', () => peer.status === 'online')
  device.areTimersStopped = true
  device.cutSockets()
  await until(peer.events, 'status', () => peer.status === 'offline')
  device.emit('appStateDidChange', { app_state: 'active' })
  const { status } = peer
  device.areTimersStopped = false
  expect(status).toBe('connecting')
  await peer.stop()
})
