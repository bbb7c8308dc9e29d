import { expect, test } from 'vitest'
import { hexToBinary } from '../../src/codec/bytes.ts'
import { backend } from '../../src/crypto/backend-node.ts'
import { filesOf } from '../../src/files/index.ts'
import { Identity } from '../../src/index.ts'
import { signStatement } from '../../src/log/files/statement.ts'
import { BlockStorage, CHUNK, device, digest, digestOf, noise } from '../support/files.js'
import { logOf } from '../support/forge.js'
import { HELLO_2, rawClient } from '../support/network/wire.js'
import { team } from '../support/team.js'
import { ANYONE, failure, startRelay, until } from '../support/world.js'

const namesIn = async (store) => (await filesOf(store).list()).map(({ ref }) => ref.name)

async function teamWithFile(options) {
  const storage = new BlockStorage()
  const members = await team({ ann: 'owner', bob: 'reader' }, { relay: { storage }, ...options })
  const { ann, bob, sync } = members
  for (const { store } of [ann, bob]) store.events.on('error', () => {})
  await ann.store.access.grant('write', bob.id)
  await sync()
  const ref = await filesOf(bob.store).put(noise(2 * CHUNK), { name: 'early' })
  await filesOf(bob.store).uploaded()
  return { ...members, storage, ref }
}

test('a revoked writer can neither add nor remove a file, and its earlier files stay', async () => {
  const { ann, bob, ref, storage } = await teamWithFile({ private: true })
  const held = storage.fileBytes
  await bob.leave()
  await ann.store.access.revoke('write', bob.id)
  await ann.store.synced()
  await filesOf(bob.store).put(noise(CHUNK), { name: 'late' })
  await filesOf(bob.store).remove(ref)
  await bob.come()
  expect((await failure(filesOf(bob.store).uploaded())).code).toBe('ACCESS_DENIED')
  expect([storage.fileBytes, await namesIn(ann.store)]).toEqual([held, ['early']])
  expect(await digestOf(filesOf(ann.store).get(ref))).toBe(digest(noise(2 * CHUNK)))
})

test("a former writer's file reaches a new relay, since a writer signs it anew", async () => {
  const { ann, bob, ref, relay, address } = await teamWithFile()
  await filesOf(ann.store).get(ref)
  await ann.store.access.revoke('write', bob.id)
  await relay.close()
  const replacement = await startRelay()
  await ann.peer.connect(replacement.url)
  const reader = await device({ peers: [replacement.url], address })
  expect(await digestOf(reader.files.get(ref, { timeout: Infinity }))).toBe(digest(noise(2 * CHUNK)))
})

test('a revoked member cannot read the name of a later file, and a new member reads that of an earlier one', async () => {
  const { ann, bob, sync, relay, address } = await teamWithFile({ private: true })
  await ann.store.access.revoke('read', bob.id)
  await filesOf(ann.store).put(noise(1), { name: 'later' })
  await filesOf(ann.store).uploaded()
  const identity = await Identity.create()
  await ann.store.access.grant('read', identity.id)
  await sync()
  expect(await namesIn(bob.store)).toEqual(['early'])
  expect(await namesIn((await device({ peers: [relay.url], address, identity })).store)).toEqual(['early', 'later'])
})

test('where anyone may write, a stranger removes only their own files', async () => {
  const relay = await startRelay()
  const owner = await device({ peers: [relay.url] })
  await owner.store.access.grant('write', '*')
  await owner.store.synced()
  const stranger = await device({ peers: [relay.url], address: owner.address })
  await stranger.store.synced()
  const owners = await owner.files.put(noise(1), { name: 'kept' })
  const [one, other] = [await stranger.files.put(noise(1)), await stranger.files.put(noise(1))]
  await Promise.all([owner.files.uploaded(), stranger.files.uploaded()])
  expect((await failure(stranger.files.remove(owners))).code).toBe('ACCESS_DENIED')
  await Promise.all([stranger.files.remove(one), owner.files.remove(other)])
  await Promise.all([owner.files.uploaded(), stranger.files.uploaded()])
  expect([await namesIn(owner.store), await namesIn(stranger.store)]).toEqual([['kept'], ['kept']])
})

test('in a store that names nobody, anyone removes any file', async () => {
  const options = { peers: [(await startRelay()).url], store: ANYONE }
  const [one, other] = [await device(options), await device(options)]
  const ref = await one.files.put(noise(1))
  await one.files.uploaded()
  await other.files.remove(ref)
  await until(() => one.storage.fileBytes === 0)
  expect(await namesIn(one.store)).toEqual([])
})

/** A relay with a store that has one file, and a client that speaks the protocol by hand. */
async function withRawClient({ isOpen } = {}) {
  const storage = new BlockStorage()
  const relay = await startRelay({ storage })
  const owner = await device({ peers: [relay.url] })
  if (isOpen) await owner.store.access.grant('write', '*')
  await owner.store.synced()
  const ref = await owner.files.put(noise(10), { name: 'kept' })
  await owner.files.uploaded()
  const client = await rawClient(relay.url, { hello: HELLO_2 })
  const log = logOf(owner.store)
  await client.open(log)
  client.send({ type: 'live', channel: 1 })
  const addition = (signer, size, root) => {
    const header = { author: signer.publicKey, nonce: noise(12), time: 0, size, root, label: Uint8Array.of(0, 0) }
    return signStatement(log, signer, { kind: 'addition', header })
  }
  return { storage, owner, client, log, addition, id: hexToBinary(ref.id) }
}

test("a relay takes no statement that is a stranger's, forged, or for another store", async () => {
  const { owner, client, log, addition, id, storage } = await withRawClient()
  const [stranger, writer] = [(await Identity.create()).signer, owner.peer.identity.signer]
  const removal = (signer, store = log) => signStatement(store, signer, { kind: 'removal', id })
  const keep = async (statement) =>
    client.request({ type: 'fileKeep', isOwed: true, statement: (await statement).bytes })
  expect(await keep(addition(stranger, 1, id))).toBe('ACCESS_DENIED')
  expect(await keep(removal(stranger))).toBe('ACCESS_DENIED')
  expect(await keep(removal({ ...stranger, sign: (bytes) => stranger.sign(bytes), publicKey: writer.publicKey }))).toBe(
    'BAD_SIGNATURE',
  )
  expect(await keep(removal(writer, id))).toBe('BAD_SIGNATURE')
  expect(await keep({ bytes: Uint8Array.of(9) })).toBe('MALFORMED')
  expect(await client.request({ type: 'fileCompare', digests: new Uint8Array(24) })).toBe('MALFORMED')
  expect(await client.request({ type: 'fileAsk', id, blocks: [1, 2 ** 40] })).toEqual(expect.any(Uint8Array))
  expect([storage.fileBytes, await namesIn(owner.store)]).toEqual([10, ['kept']])
})

test('where anyone may write, a relay takes no removal by a stranger, and no file that is larger than it says', async () => {
  const { owner, client, log, addition, id, storage } = await withRawClient({ isOpen: true })
  const { signer } = await Identity.create()
  const keep = ({ bytes }) => client.request({ type: 'fileKeep', isOwed: true, statement: bytes })
  expect(await keep(await signStatement(log, signer, { kind: 'removal', id }))).toBe('ACCESS_DENIED')
  const bytes = noise(CHUNK)
  const keeping = keep(await addition(signer, 1, backend.sha256(bytes)))
  await until(() => client.received.some(({ type }) => type === 'fileAsk'))
  await client.request({ type: 'fileBlock', bytes })
  client.answer('fileAsk', Uint8Array.of(0))
  expect(await keeping).toBe('MALFORMED')
  expect([storage.fileBytes, await namesIn(owner.store)]).toEqual([10, ['', 'kept']])
})
