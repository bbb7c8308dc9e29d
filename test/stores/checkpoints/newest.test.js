import { describe, expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { filesWith, pruningTeam } from '../../support/pruning.js'
import { directory, failure, startPeer, times, until, valuesOf } from '../../support/world.js'

const item = (index) => `item ${index} of the log.`
const items = (from, to) => times(to - from, (at) => item(from + at))
const fill = (store, from, to) => Promise.all(items(from, to).map((value) => store.add(value)))

async function longLog(options) {
  const made = await pruningTeam({ ann: 'owner' }, { type: 'eventlog', ...options })
  await fill(made.ann.store, 0, 3000)
  await made.sync()
  return made
}

describe.each([
  ['eventlog', false],
  ['feed', true],
])('%s, private: %s', (type, isPrivate) => {
  test('a device shows the newest items, loads more on request, follows new ones and writes its own', async () => {
    const { ann, newcomer } = await longLog({ type, private: isPrivate })
    const chat = await newcomer({ newest: 10 })
    expect([valuesOf(chat), chat.complete]).toEqual([items(2990, 3000), false])
    expect(await chat.loadMore(1500)).toBe(1500)
    expect(valuesOf(chat)).toEqual(items(1490, 3000))
    await fill(ann.store, 3000, 3001)
    await until(() => valuesOf(chat).at(-1) === item(3000))
    await chat.add(item(3001))
    await until(() => valuesOf(ann.store).length === 3002)
    expect([await chat.loadMore(5000), await chat.loadMore(1)]).toEqual([1490, 0])
    expect([valuesOf(chat), chat.complete]).toEqual([items(0, 3002), true])
  })
})

test('old payloads are not downloaded, the newest show offline, and opening all of the store fetches the rest', async () => {
  const { ann, relay, address } = await longLog()
  const [path, { identity }] = [directory(), ann.peer]
  const peer = await startPeer({ directory: path, identity, peers: [relay.url] })
  await (await peer.open(address, { newest: 10 })).synced()
  await peer.stop()
  expect([filesWith(path, item(2990)).length > 0, filesWith(path, item(2900))]).toEqual([true, []])

  const again = await startPeer({ directory: path, identity })
  const chat = await again.open(address, { newest: 10 })
  expect(valuesOf(chat)).toEqual(items(2990, 3000))
  expect((await failure(again.open(address))).message).toMatch(/newest/)
  expect((await failure(chat.compact())).code).toBe('INCOMPLETE')
  expect((await failure(chat.loadMore(1, { timeout: 10 }))).code).toBe('TIMEOUT')
  expect(await verify(again)).toMatchObject([{ missing: 2990 }])
  await chat.close()
  const whole = await again.open(address)
  expect((await failure(whole.compact({ giveUpMissing: true }))).message).toMatch(/others may still have it/)
  await again.connect(relay.url)
  await whole.synced()
  expect(valuesOf(whole)).toEqual(items(0, 3000))
  expect(await verify(again)).toMatchObject([{ problems: [] }])
})

test('after a long absence the list has no hole', async () => {
  const { ann, relay, address, sync } = await longLog()
  const peer = await startPeer({ peers: [relay.url] })
  const chat = await peer.open(address, { newest: 10 })
  await chat.synced()
  await peer.hangUp(relay.url)
  await fill(ann.store, 3000, 3500)
  await sync()
  await peer.connect(relay.url)
  await chat.synced()
  const shown = valuesOf(chat)
  expect(shown).toEqual(items(3500 - Math.max(10, shown.length), 3500))
  await chat.loadMore(600)
  expect(valuesOf(chat)).toEqual(items(2900 - shown.length, 3500))
})

test('such a device never counts as a full copy, for a writer or for a new device', async () => {
  const writer = await startPeer()
  const store = await writer.eventlog('chat')
  await fill(store, 0, 50)
  const partial = await startPeer({ peers: [(await writer.listen()).url] })
  await (await partial.open(store.address, { newest: 5 })).synced()
  expect((await failure(store.synced({ timeout: 200 }))).message).toMatch(/lacks old entries/)

  const fresh = await (await startPeer({ peers: [(await partial.listen()).url] })).open(store.address)
  expect((await failure(fresh.synced({ timeout: 200 }))).code).toMatch(/TIMEOUT|INCOMPLETE/)
  expect(fresh.status).not.toBe('synced')
})

test('a wrong value of `newest` is refused', async () => {
  const peer = await startPeer()
  expect((await failure(peer.eventlog('log', { newest: 'ten' }))).code).toBe('INVALID_ARGUMENT')
})
