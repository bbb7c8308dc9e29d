import { expect, test } from 'vitest'
import { Identity, MemoryStorage } from '../../src/index.ts'
import { fetchFrom } from '../support/network/relays.js'
import { startProxy } from '../support/network/wire.js'
import { directory, startPeer, startRelay, until } from '../support/world.js'

async function writeClosed(peer, name, options) {
  const store = await peer.keyvalue(name, options)
  await store.put('from', name)
  await store.close()
  return store.address
}

const arrives = async (url, address) => {
  const store = await fetchFrom(url, address)
  return until(() => store.get('from'))
}

test('a store that was written offline and closed goes up once there is a connection', async () => {
  const [relay, peer] = [await startRelay(), await startPeer()]
  const address = await writeClosed(peer, 'notes')
  await peer.connect(relay.url)
  expect(await arrives(relay.url, address)).toBe('notes')
})

test('after a restart only the stores with unsent writes are offered, and none that must not replicate', async () => {
  const [relay, path] = [await startRelay(), directory()]
  const first = await startPeer({ directory: path, peers: [relay.url] })
  const sent = await first.keyvalue('sent')
  await sent.put('from', 'sent')
  await sent.synced()
  await first.stop()
  const offline = await startPeer({ directory: path, offline: true })
  await writeClosed(offline, 'local', { replicate: false })
  await writeClosed(offline, 'made local')
  await writeClosed(offline, 'made local', { replicate: false })
  await (await offline.keyvalue('never written')).close()
  const address = await writeClosed(offline, 'unsent')
  await offline.stop()
  const proxy = await startProxy(relay.url)
  const peer = await startPeer({ directory: path, peers: [proxy.url] })
  expect(await arrives(relay.url, address)).toBe('unsent')
  await until(() => proxy.count('close') === 1)
  await peer.stop()
  expect(proxy.count('open')).toBe(1)
})

test('a store can be opened, and dropped, while it waits for a peer', async () => {
  const [listener, peer] = [await startPeer(), await startPeer()]
  const proxy = await startProxy((await listener.listen()).url)
  const [kept] = [await writeClosed(peer, 'kept'), await writeClosed(peer, 'dropped')]
  await peer.connect(proxy.url)
  await until(() => proxy.count('pause') === 2)
  await (await peer.keyvalue('dropped')).drop()
  const store = await peer.keyvalue('kept')
  await store.put('more', 1)
  await store.close()
  const copy = await listener.open(kept)
  await until(() => copy.get('more'))
  expect((await peer.listStores()).map(({ name }) => name)).toEqual(['kept'])
})

test('uploadClosedStores: false leaves the writes for a later peer', async () => {
  const options = { storage: new MemoryStorage(), identity: await Identity.create(), peers: [] }
  const [relay, peer] = [await startRelay(), await startPeer({ ...options, uploadClosedStores: false })]
  const address = await writeClosed(peer, 'notes')
  await peer.connect(relay.url)
  const witness = await startPeer()
  const other = await writeClosed(witness, 'other')
  await witness.connect(relay.url)
  await arrives(relay.url, other)
  expect((await relay.status()).stores).toBe(1)
  await peer.stop()
  await startPeer({ ...options, peers: [relay.url] })
  expect(await arrives(relay.url, address)).toBe('notes')
})

test('an upload that is waiting ends when another process writes with replicate: false', async () => {
  const options = { directory: directory(), shared: true }
  const [listener, waiting, other] = [await startPeer(), await startPeer(options), await startPeer(options)]
  const proxy = await startProxy((await listener.listen()).url)
  await writeClosed(waiting, 'notes')
  await waiting.connect(proxy.url)
  await until(() => proxy.count('pause') === 1)
  await writeClosed(other, 'notes', { replicate: false })
  await until(() => proxy.count('close') === 1)
  await writeClosed(waiting, 'later')
  await until(() => proxy.count('pause') === 2)
  expect(proxy.count('open')).toBe(2)
})
