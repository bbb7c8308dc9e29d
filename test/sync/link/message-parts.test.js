import { once } from 'node:events'
import { expect, test } from 'vitest'
import { IncomingParts, OutgoingParts, UnfinishedBodies } from '../../../src/sync/link/message-parts.ts'
import {
  decodeExtension,
  decodeMessage,
  encodeExtension,
  encodeMessage,
  headBytesOf,
} from '../../../src/sync/link/messages.ts'
import { logOf } from '../../support/forge.js'
import { HELLO_2, rawClient } from '../../support/network/wire.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { startPeer, startRelay, until } from '../../support/world.js'

const packMessage = (pack, channel = 1) => ({ type: 'pack', channel, ackMayWait: false, pack })

/** Sends a message on a new link until it is whole or `mostParts` have gone, and gives what came and at what cost. */
function transfer(unfinished, message, mostParts = Infinity) {
  const outgoing = new OutgoingParts(0, encodeMessage(message), headBytesOf(message))
  const incoming = new IncomingParts(unfinished, (resume) => outgoing.resume(resume))
  incoming.begin(outgoing.begin(true))
  for (let parts = 0; parts < mostParts; parts++) {
    const next = outgoing.next(1000)
    if (next.type === 'finish') return { whole: decodeMessage(incoming.finish(next)), parts }
    incoming.add(next)
  }
}

test('a message goes on where its link was cut, also on another channel', () => {
  const [unfinished, pack] = [new UnfinishedBodies(), randomForTest().bytes(10_000)]
  transfer(unfinished, packMessage(pack, 1), 7)
  expect(transfer(unfinished, packMessage(pack, 300))).toEqual({ whole: packMessage(pack, 300), parts: 3 })
})

test('what a stranger left under the same key is not used', () => {
  const [unfinished, pack] = [new UnfinishedBodies(), randomForTest().bytes(10_000)]
  transfer(unfinished, packMessage(pack.with(5000, pack[5000] ^ 1)), 7)
  expect(transfer(unfinished, packMessage(pack))).toEqual({ whole: packMessage(pack), parts: 10 })
})

test('only the newest 32 MiB of unfinished messages are kept', () => {
  const unfinished = new UnfinishedBodies()
  const messages = Array.from({ length: 33 }, (_, index) => packMessage(new Uint8Array(2 ** 20).fill(index)))
  for (const message of messages) transfer(unfinished, message, 49)
  expect(transfer(unfinished, messages[1]).parts).toBe(1000)
  expect(transfer(unfinished, messages[0]).parts).toBe(1049)
})

test('a mutated greeting gives a time or a clear error', () => {
  const random = randomForTest()
  const outcomes = new Set()
  for (let round = 0; round < 5000; round++) {
    try {
      const { time } = decodeExtension(mutate(random, encodeExtension({ time: 2 ** 41, isRelay: true })))
      outcomes.add(Number.isSafeInteger(time))
    } catch (error) {
      outcomes.add(error.code)
    }
  }
  expect(outcomes).toEqual(new Set([true, 'MALFORMED']))
})

const KEY = 'k'.repeat(32)
const begin = (transfer, size) => ({ type: 'begin', transfer, key: KEY, size, resumes: false })
const part = (offset, size, transfer = 0) => ({ type: 'part', transfer, offset, bytes: new Uint8Array(size) })
const finish = (...head) => ({ type: 'finish', transfer: 0, head: Uint8Array.from(head) })

test.each([
  ['has not begun', [part(0, 1)]],
  ['has begun already', [begin(0, 5), begin(0, 5)]],
  ['out of place', [begin(0, 5), part(1, 1)]],
  ['out of place', [begin(0, 5), part(0, 6)]],
  ['before all of it came', [begin(0, 5), part(0, 4), finish(3)]],
  ['"abandon" may not come in parts', [begin(0, 1), part(0, 1), finish(27)]],
  ['too many messages are unfinished', [0, 1, 2, 3, 4, 5, 6].map((transfer) => begin(transfer, 2 ** 20))],
  ['a receipt came for no ping', [{ type: 'receipt', time: 1 }]],
])('a peer that breaks the rules of parts is told so: %s', async (reason, messages) => {
  const client = await rawClient((await startRelay()).url, { hello: HELLO_2 })
  for (const message of messages) client.send(message)
  expect(await client.closed).toEqual({ code: 4400, reason: expect.stringContaining(reason) })
})

test('a link of protocol 1 neither gets nor takes parts', async () => {
  const relay = await startRelay()
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('large')
  await store.put('key', new Uint8Array(200_000))
  await store.synced()
  const client = await rawClient(relay.url)
  await client.open(logOf(store))
  await until(() => client.received.length === 3)
  expect(client.received.map(({ type }) => type)).toEqual(['hello', 'state', 'pack'])
  client.send(begin(0, 5))
  expect(await client.closed).toEqual({ code: 4400, reason: expect.stringContaining('type 23 is unknown') })
})

test('a peer that answers no ping is sent only so many', async () => {
  const relay = await startRelay()
  const store = await (await startPeer({ peers: [relay.url] })).keyvalue('x'.repeat(800))
  await store.synced()
  const client = await rawClient(relay.url, { hello: HELLO_2 })
  const count = (name) => client.received.filter(({ type }) => type === name).length
  for (let sent = 1; sent <= 1000; sent++) {
    client.send({ type: 'want', log: logOf(store) })
    while (count('manifest') < sent) await once(client.socket, 'message')
  }
  expect(count('ping')).toBe(256)
})

test("unfinished messages count against a relay's bufferedBytes", async () => {
  const client = await rawClient((await startRelay({ limits: { bufferedBytes: 1_500_000 } })).url, { hello: HELLO_2 })
  for (const transfer of [0, 1]) {
    client.send(begin(transfer, 2 ** 20))
    client.send(part(0, 1_000_000, transfer))
  }
  expect(await client.closed).toEqual({ code: 1013, reason: expect.stringContaining('bufferedBytes') })
})
