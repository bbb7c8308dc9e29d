import { expect, test } from 'vitest'
import { decodeMessage, encodeMessage } from '../../../src/sync/link/messages.ts'
import { logOf, packBy, put } from '../../support/forge.js'
import { HELLO, HELLO_2, rawClient } from '../../support/network/wire.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { record, startPeer, startRelay, until } from '../../support/world.js'

function samples(log = 'h'.repeat(32), pack = Uint8Array.of(1, 2, 3)) {
  const summary = { digest: 'd'.repeat(32), count: 300, heads: [log] }
  return [
    { type: 'want', log },
    { type: 'ping' },
    { type: 'pong' },
    { type: 'manifest', bytes: pack },
    HELLO,
    { type: 'open', channel: 2, log, hops: 0, summary },
    { type: 'state', channel: 1, wantsReply: true, summary },
    { type: 'close', channel: 2 },
    { type: 'pause', channel: 1 },
    { type: 'demand', channel: 1, hops: 16 },
    { type: 'ask', channel: 1, hashes: [log, log] },
    { type: 'pack', channel: 1, ackMayWait: false, pack },
    { type: 'ack', request: 0, bits: Uint8Array.of(1) },
    { type: 'refuse', request: 2 ** 40, code: 'MALFORMED', reason: 'é' },
    { type: 'live', channel: 1 },
    { type: 'sync', channel: 1, id: 5 },
    { type: 'synced', channel: 1, id: 5 },
    { type: 'offer', channel: 1, pack },
    { type: 'signal', channel: 1, hops: 3, bytes: pack },
    { type: 'consents', log },
    { type: 'decline', channel: 1, code: 'NOT_HOSTED', reason: 'no' },
    { type: 'acks', requests: [0, 300] },
    { type: 'receipt', time: 2 ** 41 },
    { type: 'begin', transfer: 1, key: log, size: pack.length, resumes: true },
    { type: 'resume', transfer: 1, offset: 2, digest: log },
    { type: 'part', transfer: 1, offset: 0, bytes: pack },
    { type: 'finish', transfer: 1, head: Uint8Array.of(11, 1, 0) },
    { type: 'abandon', transfer: 1 },
  ]
}

test('each message has the type number that the docs give, and decodes to itself', () => {
  for (const [code, message] of samples().entries()) {
    expect(encodeMessage(message)[0]).toEqual(code)
    expect(decodeMessage(encodeMessage(message))).toEqual(message)
  }
})

test('a mutated message is malformed, or is the one encoding of what it decodes to', () => {
  const random = randomForTest()
  const encoded = samples().map(encodeMessage)
  const outcomes = new Set()
  for (let round = 0; round < 50_000; round++) {
    const bytes = mutate(random, random.pick(encoded))
    try {
      outcomes.add(Buffer.compare(encodeMessage(decodeMessage(bytes)), bytes))
    } catch (error) {
      outcomes.add(error.code)
    }
  }
  expect(outcomes).toEqual(new Set([0, 'MALFORMED']))
})

test('a relay goes on serving after thousands of messages in no sensible order', async () => {
  const random = randomForTest()
  const relay = await startRelay({ idleMs: 1 })
  const errors = record(relay.events, 'error')
  const peer = await startPeer({ peers: [relay.url] })
  const store = await peer.keyvalue('target')
  for (let index = 0; index < 30; index++) await store.put(index, index)
  await store.synced()
  const { pack } = await packBy(peer.identity, logOf(store), [], put(null, 'senseless'))
  const messages = samples(logOf(store), pack).slice(1).map(encodeMessage)
  for (let round = 0; round < 200; round++) {
    const client = await rawClient(relay.url, { hello: round % 2 ? HELLO : HELLO_2 })
    await client.open(logOf(store))
    for (let count = 0; count < 20; count++) {
      const bytes = random.pick(messages)
      client.socket.send(random.chance(0.1) ? mutate(random, bytes) : bytes)
    }
    client.socket.close()
  }
  const reader = await startPeer({ peers: [relay.url] })
  const copy = await reader.open(store.address)
  await copy.synced()
  expect(copy.all).toEqual(store.all)
  await Promise.all([peer.stop(), reader.stop()])
  await until(() => relay.loaded === 0 && relay.connections.length === 0)
  expect(errors.filter(([{ code }]) => code !== 'REFUSED')).toEqual([])
})
