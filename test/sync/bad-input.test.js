import { expect, test } from 'vitest'
import { PlaitError } from '../../src/base/errors.ts'
import { systemRuntime } from '../../src/base/runtime.ts'
import { WIRE } from '../../src/base/sync-limits.ts'
import { Identity } from '../../src/index.ts'
import { encodePack } from '../../src/log/format/pack.ts'
import { BlamePolicy } from '../../src/sync/channel/blame-policy.ts'
import { encodeMessage } from '../../src/sync/link/messages.ts'
import { chainBy, entryBy, logOf, packBy, put, signedBy } from '../support/forge.js'
import { EMPTY, HELLO, rawClient, storeWithClient } from '../support/network/wire.js'
import { ANYONE, record, startPeer, startRelay, times, until } from '../support/world.js'

test('bad packs among good ones are reported and not forwarded', async () => {
  const relay = await startRelay()
  const rejected = record(relay.events, 'rejected')
  const [peer, writer, stranger] = [
    await startPeer({ peers: [relay.url] }),
    await Identity.create(),
    await Identity.create(),
  ]
  const [store, other] = [await peer.keyvalue('shared', ANYONE), await peer.keyvalue('other', ANYONE)]
  const forwarded = record(store.events, 'rejected')
  await store.synced()
  const log = logOf(store)
  const client = await rawClient(relay.url)
  await client.open(log)

  const first = await packBy(writer, log, [], put('first', 1))
  const absent = entryBy(writer, log, [], put('absent', 1))
  const packs = [
    first.pack,
    first.pack.subarray(0, 20),
    encodePack([await signedBy(stranger, entryBy(writer, log, [], put('wrongly signed', 1)))]),
    (await packBy(writer, log, [absent], put('orphan', 1))).pack,
    (await packBy(writer, logOf(other), [], put('elsewhere', 1))).pack,
    (await packBy(writer, log, [first.entry], put('last', 2))).pack,
  ]
  const codes = ['MALFORMED', 'BAD_SIGNATURE', 'MISSING_PARENT', 'BAD_SIGNATURE']
  expect(await Promise.all(packs.map((pack) => client.push(pack)))).toEqual(['stored', ...codes, 'stored'])
  await store.synced()
  expect(store.all).toEqual({ first: 1, last: 2 })
  expect(other.all).toEqual({})
  expect(forwarded).toEqual([])
  expect(rejected.map(([address, { code }, from]) => [address, code, from])).toEqual(
    codes.map((code) => [store.id, code, 'raw']),
  )

  for (let count = 0; count < 100; count++) client.push(packs[1])
  expect(await client.closed).toEqual({ code: 4400, reason: 'more than 64 packs were refused' })
})

test('packs that cross the closing and reopening of their store do not count against the connection', async () => {
  const [peer, writer] = [await startPeer(), await Identity.create()]
  const first = await peer.keyvalue('data', ANYONE)
  const client = await rawClient((await peer.listen()).url)
  await client.open(logOf(first))
  const { packs } = await chainBy(writer, logOf(first), [], 100, 1)
  await first.close()
  expect(await client.push(packs[0])).toBe('CLOSED')
  const store = await peer.keyvalue('data', ANYONE)
  const rejected = record(store.events, 'rejected')
  const pushed = (some) => Promise.race([client.closed, Promise.all(some.map((pack) => client.push(pack)))])
  expect(await pushed(packs.slice(1))).toEqual(times(99, () => 'CLOSED'))
  client.send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY })
  expect(await pushed(packs)).toEqual(times(100, () => 'stored'))
  expect(Object.keys(store.all)).toHaveLength(100)
  expect(rejected).toEqual([])
})

test('a pack that a peer keeps refusing is sent a bounded number of times, and the app is told', async () => {
  const timers = new Set()
  const setTimer = (delayMs, callback) => {
    const cancel = systemRuntime.setTimer(delayMs, () => timers.delete(cancel) && callback())
    if (delayMs < 5000) timers.add(cancel)
    return () => [timers.delete(cancel), cancel()]
  }
  const peer = await startPeer({ runtime: { ...systemRuntime, setTimer } })
  const store = await peer.keyvalue('shared')
  const errors = record(store.events, 'error')
  await store.put('key', 1)
  const client = await rawClient((await peer.listen()).url)
  let packs = 0
  await client.open(logOf(store))
  for (let seen = 1; packs < 4; seen++) {
    await until(() => client.received.length > seen)
    const { type, wantsReply } = client.received[seen]
    if (wantsReply) client.send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY })
    if (type === 'pack') client.send({ type: 'refuse', request: packs++, code: 'ACCESS_DENIED', reason: 'no\u001b[2J' })
  }
  client.send({ type: 'ping' })
  await until(() => client.received.at(-1).type === 'pong')
  expect(timers.size).toBe(0)
  expect(errors.map(([{ message }]) => message)).toEqual(['Peer "raw" refused entries (ACCESS_DENIED): no\\u001b[2J'])
  await expect(store.synced({ timeout: 1 })).rejects.toThrow(/refused entries/)
})

test.each([
  ['a text frame', 'hello', 4400, /binary/],
  ['an empty frame', new Uint8Array(), 4400, /empty/],
  ['a truncated frame', encodeMessage({ type: 'want', log: 'x'.repeat(32) }).subarray(0, 9), 4400, /ends too early/],
  ['an unknown message', Uint8Array.of(200), 4400, /unknown/],
  ['a second greeting', encodeMessage(HELLO), 4400, /second greeting/],
  ['an answer to nothing', encodeMessage({ type: 'ack', request: 9, bits: new Uint8Array() }), 4400, /not waiting/],
  ['an oversized frame', new Uint8Array(2 * 1024 * 1024), 1009, /^/],
])('%s closes only that connection, with a reason', async (_, frame, code, reason) => {
  const relay = await startRelay()
  const peer = await startPeer({ peers: [relay.url] })
  const store = await peer.keyvalue('bystander')
  await store.synced()
  const dropped = record(peer.events, 'disconnect')
  const client = await rawClient(relay.url)
  client.socket.send(frame)
  expect(await client.closed).toEqual({ code, reason: expect.stringMatching(reason) })
  await store.put('key', 1)
  await store.synced()
  expect(dropped).toEqual([])
})

test('the count of refused packs decays', async () => {
  let skippedMs = 0
  const runtime = { ...systemRuntime, elapsed: () => systemRuntime.elapsed() + skippedMs }
  const { client } = await storeWithClient({ runtime })
  const refuse = (count) => Promise.all(Array.from({ length: count }, () => client.push(Uint8Array.of(1, 2, 3))))
  await refuse(WIRE.badPacksPerLink)
  skippedMs += 10 * WIRE.badPackMs
  expect(await refuse(10)).toEqual(Array(10).fill('MALFORMED'))
  void refuse(2)
  expect((await client.closed).code).toBe(4400)
})

test('a missing parent is excused after a loss, although the answer to an earlier summary has come since', () => {
  const policy = new BlamePolicy({ countBadPack() {} }, { rejected() {} })
  const verdictAfterRound = () => {
    policy.onSummary()
    policy.onLive()
    return policy.refusalFor(new PlaitError('MISSING_PARENT', 'no parent'), policy.recoveries).code
  }
  policy.onLoss(true)
  expect([verdictAfterRound(), verdictAfterRound()]).toEqual(['STORAGE_FAILED', 'MISSING_PARENT'])
})
