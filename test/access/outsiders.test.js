import { describe, expect, test } from 'vitest'
import { Identity } from '../../src/index.ts'
import { encodePack } from '../../src/log/format/pack.ts'
import { entryBy, logOf, packBy, put, signedBy } from '../support/forge.js'
import { rawClient } from '../support/network/wire.js'
import { collect, connectDirectly, failure, record, startPeer, startRelay } from '../support/world.js'

describe.each(['a peer', 'a relay'])("an outsider's entry sent to %s", (target) => {
  const FORGERIES = {
    'as a head': async ({ log, outsider }) => [await signedBy(outsider, entryBy(outsider, log, [], put('evil', 1)))],
    'beneath a permitted entry': async ({ log, outsider, writer }) => {
      const below = await signedBy(outsider, entryBy(outsider, log, [], put('evil', 1)))
      return [below, await signedBy(writer, entryBy(writer, log, [below], put('above', 1)))]
    },
    "claiming a permitted writer's key": async ({ log, outsider, writer }) => [
      await signedBy(outsider, entryBy(writer, log, [], put('evil', 1))),
    ],
    "claiming one writer's key beneath another writer's signature": async ({ log, owner, writer }) => {
      const below = entryBy(owner, log, [], put('evil', 1))
      return [below, await signedBy(writer, entryBy(writer, log, [below], put('above', 1)))]
    },
    "claiming a writer's key beside that writer's real entry": async ({ log, writer }) => [
      entryBy(writer, log, [], put('evil', 1)),
      await signedBy(writer, entryBy(writer, log, [], put('beside', 1))),
    ],
  }

  test.each(Object.keys(FORGERIES))('%s never shows in state or events', async (name) => {
    const [peer, writer, outsider] = [await startPeer(), await Identity.create(), await Identity.create()]
    const store = await peer.keyvalue('guarded', { write: [peer.identity.id, writer.id] })
    const changes = record(store.events, 'change')
    const { url } = target === 'a peer' ? await peer.listen() : await startRelay()
    if (target === 'a relay') await peer.connect(url).then(() => store.synced())
    const log = logOf(store)
    const client = await rawClient(url)
    await client.open(log)

    const forged = await FORGERIES[name]({ log, outsider, writer, owner: peer.identity })
    expect(await client.push(encodePack(forged))).toMatch(/^(ACCESS_DENIED|BAD_SIGNATURE)$/)
    const honest = await packBy(writer, log, [], put('honest', 1))
    expect(await client.push(honest.pack)).toBe('stored')
    if (target === 'a relay') await store.synced()
    expect(store.all).toEqual({ honest: 1 })
    expect(changes.map(([, list]) => list)).toEqual([[{ type: 'put', key: 'honest', value: 1 }]])
    expect(await collect(store.history())).toHaveLength(1)
  })
})

test('an outsider can read but not write', async () => {
  const [owner, outsider] = [await startPeer(), await startPeer()]
  await connectDirectly(owner, outsider)
  const store = await owner.keyvalue('mine')
  await store.put('key', 1)
  const copy = await outsider.open(store.address)
  await copy.synced()
  expect(await failure(copy.put('key', 2))).toMatchObject({
    code: 'ACCESS_DENIED',
    message: expect.stringMatching(/not allowed to write/),
  })
  expect(copy.all).toEqual({ key: 1 })
})

test.each([
  ['the wrong depth', { depth: 3 }],
  ["a time before its parent's", { time: 999 }],
])('an entry with %s is refused', async (_, fields) => {
  const peer = await startPeer()
  const log = logOf(await peer.keyvalue('ordered'))
  const client = await rawClient((await peer.listen()).url)
  await client.open(log)
  const first = await packBy(peer.identity, log, [], put('a', 1))
  const second = await packBy(peer.identity, log, [first.entry], put('a', 2), fields)
  expect(await client.push(first.pack)).toBe('stored')
  expect(await client.push(second.pack)).toBe('INVALID_ENTRY')
})

test("a writer's senseless operation stays in the log, changes nothing, and is reported", async () => {
  const peer = await startPeer()
  const store = await peer.keyvalue('tolerant')
  const rejected = record(store.events, 'rejected')
  const client = await rawClient((await peer.listen()).url)
  await client.open(logOf(store))
  const payloads = [
    Uint8Array.of(0, 0xff),
    Uint8Array.of(77),
    Uint8Array.of(2, 5, 1),
    put(null, 1),
    put('a', 1).subarray(0, -1),
  ]
  let parents = []
  for (const payload of [...payloads, put('good', 1)]) {
    const { entry, pack } = await packBy(peer.identity, logOf(store), parents, payload)
    expect(await client.push(pack)).toBe('stored')
    parents = [entry]
  }
  await store.getHeadHash()
  expect(store.all).toEqual({ good: 1 })
  expect(rejected.map(([, { code }]) => code)).toEqual(payloads.map(() => 'SENSELESS_OPERATION'))
})
