import { cpSync } from 'node:fs'
import { base64url } from 'multiformats/bases/base64'
import { expect, test } from 'vitest'
import { backup, restore } from '../../../src/backup/index.ts'
import { CHECKSUM_BYTES, withChecksum } from '../../../src/crypto/checksum.ts'
import { decodeCursor, encodeCursor } from '../../../src/stores/changes/cursor-codec.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { editRows } from '../../support/storage/damage.js'
import { ANYONE, collect, connectDirectly, converged, directory, failure, startPeer } from '../../support/world.js'

const lastCursor = async (store) => (await collect(store.changes())).at(-1).cursor
const idsAfter = async (store, since) => (await collect(store.changes({ since }))).map(({ id }) => id)

async function expectRefused(store, since, reason) {
  const { code, message } = await failure(collect(store.changes({ since })))
  expect(code).toBe('INVALID_CURSOR')
  expect(message).toMatch(reason)
}

test('a cursor is refused by another store, and by another device with the very same log', async () => {
  const [one, other] = [await startPeer(), await startPeer()]
  const [store, copy] = [await one.keyvalue('notes', ANYONE), await other.keyvalue('notes', ANYONE)]
  await store.put('a', 1)
  await connectDirectly(one, other)
  await converged(store, copy)
  const cursor = await lastCursor(store)
  await expectRefused(copy, cursor, /another device/)
  await expectRefused(await one.keyvalue('other'), cursor, /another store/)
})

test('a restore that makes a new copy ends its cursors, and one that merges keeps them', async () => {
  const peer = await startPeer({ directory: directory() })
  let store = await peer.keyvalue('notes')
  await store.put('a', 1)
  const [cursor, parts] = [await lastCursor(store), []]
  await backup(peer, (bytes) => parts.push(bytes.slice()))
  await restore(peer, Buffer.concat(parts))
  await store.put('b', 2)
  expect(await idsAfter(store, cursor)).toEqual(['b'])
  await store.drop()
  await restore(peer, Buffer.concat(parts))
  store = await peer.keyvalue('notes')
  await expectRefused(store, cursor, /before the store was restored/)
  const fresh = await lastCursor(store)
  await store.put('c', 3)
  expect(await idsAfter(store, fresh)).toEqual(['c'])
})

test('an older copy of the directory refuses a later cursor, also once its log is as long again', async () => {
  const [path, older] = [directory(), directory()]
  const open = async (at) => {
    const peer = await startPeer({ directory: at })
    return [peer, await peer.keyvalue('notes')]
  }
  let [peer, store] = await open(path)
  await store.put('a', 1)
  const early = await lastCursor(store)
  await peer.stop()
  cpSync(path, older, { recursive: true })
  ;[peer, store] = await open(path)
  await store.put('b', 2)
  const late = await lastCursor(store)
  ;[peer, store] = await open(older)
  await expectRefused(store, late, /before this copy/)
  await store.put('c', 3)
  await expectRefused(store, late, /before this copy/)
  expect(await idsAfter(store, early)).toEqual(['c'])
})

test('damage stops the feed until a peer refills it, and then only cursors from before the lost entry go on', async () => {
  const path = directory()
  const [first, other] = [await startPeer({ directory: path }), await startPeer()]
  const [written, copy] = [await first.keyvalue('notes', ANYONE), await other.keyvalue('notes', ANYONE)]
  const url = await connectDirectly(other, first)
  for (const key of 'abcde') await copy.put(key, 1).then(() => converged(written, copy))
  const cursors = (await collect(written.changes())).map(({ cursor }) => cursor)
  await first.stop()
  editRows(path, 'record', ({ rows, flip }) => flip(rows[2]))
  const peer = await startPeer({ directory: path })
  const store = await peer.keyvalue('notes', ANYONE)
  expect((await failure(collect(store.changes({ since: cursors[0] })))).code).toBe('DAMAGED')
  await peer.connect(url)
  await store.synced()
  expect(await idsAfter(store, cursors[0])).toEqual([...'bcde'])
  await expectRefused(store, cursors[3], /damage/)
})

test('a mutated cursor is refused, or is well-formed and ends the feed cleanly', async () => {
  const random = randomForTest()
  const store = await (await startPeer()).keyvalue('notes')
  for (let n = 0; n < 4; n++) await store.putAll({ a: n, b: n })
  const cursors = (await collect(store.changes())).map(({ cursor }) => cursor)
  const outcomes = new Set()
  for (let round = 0; round < 2000; round++) {
    const original = random.pick(cursors)
    const bytes = base64url.baseDecode(original.slice(2))
    // Most get a new checksum, so that they reach the checks behind it.
    const isForged = random.chance(0.8)
    const kept = isForged ? bytes.subarray(CHECKSUM_BYTES, CHECKSUM_BYTES + random.pick([0, 24])) : undefined
    const changed = kept
      ? withChecksum(64, (writer) =>
          writer.bytes(kept).bytes(mutate(random, bytes.subarray(CHECKSUM_BYTES + kept.length))),
        )
      : mutate(random, bytes)
    const since = `c1${base64url.baseEncode(changed)}`
    const outcome = await collect(store.changes({ since })).then(
      () => 'accepted',
      ({ code }) => code,
    )
    outcomes.add(outcome)
    if (outcome === 'accepted') expect(encodeCursor(decodeCursor(since))).toBe(isForged ? since : original)
  }
  expect(outcomes).toEqual(new Set(['accepted', 'INVALID_CURSOR']))
  for (const since of ['', 'c1', 'c1!', 'c2AAAA']) await expectRefused(store, since, /not one that changes\(\) gave/)
})
