import { expect, test } from 'vitest'
import { Identity } from '../../../src/index.ts'
import { encodeTerms } from '../../../src/log/checkpoints/terms.ts'
import { encodePack } from '../../../src/log/format/pack.ts'
import { asStub } from '../../../src/log/format/stubs.ts'
import { actBy, entryBy, logOf, put, signedBy } from '../../support/forge.js'
import { HELLO_2, rawClient } from '../../support/network/wire.js'
import { connectDirectly, directory, record, startPeer, until } from '../../support/world.js'

/** A store, with a write and a checkpoint on top of it that the store has yet to get. */
async function withUnsent(options, signer) {
  const peer = await startPeer(options)
  const store = await peer.keyvalue('data')
  record(store.events, 'error')
  const client = await rawClient((await peer.listen()).url, { hello: HELLO_2 })
  await client.open(logOf(store))
  const entry = await signedBy(peer.identity, entryBy(peer.identity, logOf(store), [], put('key', 1)))
  const terms = encodeTerms({ kind: 'cancellation', target: entry.hash })
  const { pack } = await actBy(signer ?? peer.identity, logOf(store), [entry], { op: 'checkpoint', terms })
  return { peer, store, client, entry, checkpoint: pack, stub: encodePack([asStub(entry)]) }
}

async function joining(peer, address) {
  const other = await startPeer()
  await connectDirectly(other, peer)
  const store = await other.open(address)
  record(store.events, 'error')
  return store
}

test('a stub is refused where no checkpoint was offered', async () => {
  const { store, client, entry, stub } = await withUnsent()
  expect(await client.push(stub)).toBe('MALFORMED')
  await client.push(encodePack([entry]))
  expect([store.all, store.complete]).toEqual([{ key: 1 }, true])
})

test("a stub is refused after the offer of a stranger's checkpoint", async () => {
  const { client, checkpoint, stub } = await withUnsent({}, await Identity.create())
  await client.request({ type: 'offer', pack: checkpoint })
  expect(await client.push(stub)).toBe('MALFORMED')
})

test('writes on top of a stub whose checkpoint never comes reach a peer that is connected', async () => {
  const { peer, store, client, checkpoint, stub } = await withUnsent()
  const other = await joining(peer, store.address)
  await other.synced()
  await client.request({ type: 'offer', pack: checkpoint })
  expect(await client.push(stub)).toBe('stored')
  await store.put('later', 2)
  client.socket.close()
  await until(() => other.get('later') === 2)
  expect([store.complete, other.complete]).toEqual([false, false])
})

test('they also do after a restart, and travel on from that peer', async () => {
  const options = { directory: directory() }
  const { peer, store, client, checkpoint, stub } = await withUnsent(options)
  await client.request({ type: 'offer', pack: checkpoint })
  await client.push(stub)
  await store.put('later', 2)
  await peer.stop()
  let last = await startPeer(options)
  record((await last.open(store.address)).events, 'error')
  for (let hop = 0; hop < 2; hop++) {
    const next = await startPeer()
    await connectDirectly(next, last)
    const copy = await next.open(store.address)
    record(copy.events, 'error')
    await until(() => copy.get('later') === 2)
    expect(copy.all).toEqual({ later: 2 })
    last = next
  }
})

test('a stub travels to a peer that has every checkpoint already', async () => {
  const { peer, store, client, checkpoint, stub } = await withUnsent()
  await store.erase('other')
  const other = await joining(peer, store.address)
  await other.synced()
  await client.request({ type: 'offer', pack: checkpoint })
  expect(await client.push(stub)).toBe('stored')
  await store.put('later', 2)
  client.send({ type: 'live', channel: 1 })
  await until(() => other.get('later') === 2)
  expect(other.complete).toBe(false)
})

test('an answer for a payload that cannot be read is blamed on the peer, and is no error of the store', async () => {
  const { store, client, checkpoint, stub } = await withUnsent()
  const [rejected, errors] = [record(store.events, 'rejected'), record(store.events, 'error')]
  await client.request({ type: 'offer', pack: checkpoint })
  await client.push(stub)
  client.send({ type: 'live', channel: 1 })
  await until(() => client.received.some(({ type }) => type === 'payloadAsk'))
  client.answer('payloadAsk', new Uint8Array(0))
  await until(() => rejected.length > 0)
  expect([rejected[0][1].code, errors]).toEqual(['MALFORMED', []])
})
