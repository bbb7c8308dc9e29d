// A relay and devices on the simulator's network, so that minutes on a slow link take no real time. As in a browser,
// a device hears nothing of a message until all of it has come.
import { expect, test } from 'vitest'
import { PlaitDB } from '../../../dist/index.js'
import { createRelay } from '../../../dist/relay/index.js'
import { Clock } from '../../simulator/clock.js'
import { Network } from '../../simulator/network.js'
import { randomForTest } from '../../support/seed.js'

async function startWorld() {
  const [clock, random] = [new Clock(), randomForTest()]
  const sent = { relay: 0, phone: 0, laptop: 0 }
  const network = new Network(clock, random, (from, _, bytes) => {
    sent[from] += bytes.length
  })
  const skewsMs = new Map()
  const runtimeOf = (host) => ({
    now: () => Date.UTC(2030, 0, 1) + Math.floor(clock.now) + (skewsMs.get(host) ?? 0),
    elapsed: () => clock.now,
    setTimer: (delay, callback) => clock.after(delay, callback),
    randomBytes: random.bytes,
  })
  const on = (host) => ({
    runtime: runtimeOf(host),
    storage: 'memory',
    transport: network.transportFor(host, () => true),
  })
  await createRelay(on('relay'))
  const device = (host) => PlaitDB.createInstance({ ...on(host), peers: ['ws://relay'] })
  /** Lets time pass until a call has ended, and gives its result and the seconds that it took. */
  const timed = async (promise) => {
    const started = clock.now
    let endedAt
    const ended = () => {
      endedAt = clock.now
    }
    promise.then(ended, ended)
    while (endedAt === undefined) await clock.runFor(100)
    return { result: await promise, seconds: (endedAt - started) / 1000 }
  }
  const laptop = await device('laptop')
  /** A store that is on the relay, with values of these sizes. */
  const hosted = async (name, sizes, options) => {
    const store = await laptop.keyvalue(name, options)
    for (const [index, size] of sizes.entries()) await store.put(index, random.bytes(size))
    await timed(store.synced())
    return store
  }
  return { clock, random, network, sent, skewsMs, device, timed, hosted }
}

const PATIENT = { timeout: 3_600_000 }
const fetched = async (peer, { address }) => {
  const copy = await peer.open(address, PATIENT)
  await copy.synced(PATIENT)
  return copy
}

test.each([50, 6, 0.2])('a value of 250 kB comes over %s kB/s on one connection, at full speed', async (rate) => {
  const { network, device, timed, hosted } = await startWorld()
  const store = await hosted('photo', [250_000])
  network.bytesPerMs.set('phone', rate)
  const phone = await device('phone')
  const disconnects = []
  phone.events.on('disconnect', ({ error }) => disconnects.push(error.message))
  const { result: copy, seconds } = await timed(fetched(phone, store))
  expect(copy.all).toEqual(store.all)
  expect(disconnects).toEqual([])
  expect(seconds).toBeLessThan((250 / rate) * 1.1 + 1)
})

test('a large manifest comes over a link that needs minutes for it', async () => {
  const { network, random, device, timed, hosted } = await startWorld()
  const store = await hosted('described', [1], { meta: { picture: random.bytes(60_000) } })
  network.bytesPerMs.set('phone', 0.5)
  const { result: copy } = await timed(fetched(await device('phone'), store))
  expect(copy.meta).toEqual(store.meta)
})

test.each([
  ['one store of 6 MB', 1, 30],
  ['forty stores of 600 kB', 40, 3],
])('at 50 kB/s a small store syncs within 3 s beside %s', async (_, stores, values) => {
  const { clock, network, device, timed, hosted } = await startWorld()
  const large = []
  for (let index = 0; index < stores; index++) large.push(await hosted(`${index}`, Array(values).fill(200_000)))
  const small = await hosted('small', [10])
  network.bytesPerMs.set('phone', 50)
  const phone = await device('phone')
  await timed(Promise.all(large.map(({ address }) => phone.open(address))))
  await clock.runFor(20_000)
  const { result: copy, seconds } = await timed(fetched(phone, small))
  expect(copy.all).toEqual(small.all)
  expect(seconds).toBeLessThan(3)
})

test('a store of large values is not starved by many stores of small ones', async () => {
  const { network, device, timed, hosted } = await startWorld()
  const busy = []
  for (let index = 0; index < 8; index++) busy.push(await hosted(`${index}`, Array(500).fill(4000)))
  const large = await hosted('large', [200_000])
  network.bytesPerMs.set('phone', 500)
  const phone = await device('phone')
  const copies = (await timed(Promise.all(busy.map(({ address }) => phone.open(address))))).result
  await timed(fetched(phone, large))
  expect(copies.map(({ status }) => status)).not.toContain('synced')
})

test('a slow upload does not slow the download', async () => {
  const { network, random, device, timed, hosted } = await startWorld()
  const store = await hosted('down', Array(25).fill(200_000))
  network.bytesPerMs.set('phone', 500).set('relay', 5)
  const phone = await device('phone')
  await (await phone.keyvalue('up')).put('photo', random.bytes(1_000_000))
  expect((await timed(fetched(phone, store))).seconds).toBeLessThan(20)
})

test('a download goes on at full speed when the clock of the device is set', async () => {
  const { clock, network, skewsMs, device, timed, hosted } = await startWorld()
  const store = await hosted('large', Array(25).fill(200_000))
  network.bytesPerMs.set('phone', 500)
  clock.after(2000, () => skewsMs.set('phone', 3_600_000))
  expect((await timed(fetched(await device('phone'), store))).seconds).toBeLessThan(13)
})

test('a link that slows down soon has a short queue again', async () => {
  const { clock, network, device, timed, hosted } = await startWorld()
  const [large, small] = [await hosted('large', Array(40).fill(200_000)), await hosted('small', [10])]
  network.bytesPerMs.set('phone', 500)
  const phone = await device('phone')
  await timed(phone.open(large.address))
  await clock.runFor(5000)
  network.bytesPerMs.set('phone', 20)
  await clock.runFor(60_000)
  expect((await timed(fetched(phone, small))).seconds).toBeLessThan(3)
})

test('a write is not held up when an unused window shrinks under bytes that were never confirmed', async () => {
  const { clock, random, network, device, timed } = await startWorld()
  network.slowestMs = 10
  const phone = await device('phone')
  const store = await phone.keyvalue('large')
  await store.put('video', random.bytes(8_000_000))
  await timed(store.synced())
  await clock.runFor(10_000 - (clock.now % 10_000) + 1000)
  const { replication } = phone.openStores.replicaOf(store.address.root)
  for (let count = 0; count < 10; count++) replication.signal(random.bytes(10_000).with(0, 9))
  await timed(store.synced())
  await clock.runFor(10_000)
  await store.put('small', 1)
  expect((await timed(store.synced())).seconds).toBeLessThan(1)
})

test('a write of 1 MB goes up and down links that are cut after every 20 kB, and little goes twice', async () => {
  const { network, random, sent, device, timed } = await startWorld()
  network.bytesPerConnection = 20_000
  network.bytesPerMs.set('phone', 20).set('relay', 20)
  const store = await (await device('laptop')).keyvalue('video')
  await store.put('clip', random.bytes(1_000_000))
  await timed(store.synced(PATIENT))
  const { result: copy } = await timed(fetched(await device('phone'), store))
  expect(Buffer.compare(copy.get('clip'), store.get('clip'))).toBe(0)
  expect(sent.laptop).toBeLessThan(2_000_000)
  expect(sent.relay).toBeLessThan(2_000_000)
})

test('a timeout on a slow link says that the peer has not answered, and not that nobody has the store', async () => {
  const { network, device, timed, hosted } = await startWorld()
  const store = await hosted('there', [10])
  const phone = await device('phone')
  await timed(phone.connect('ws://relay'))
  const messageOf = async (address) =>
    (await timed(phone.open(address, { timeout: 2000 }).catch((e) => e))).result.message
  const nowhere = await phone.determineAddress('nowhere', 'keyvalue', { write: [store.identity.id] })
  expect(await messageOf(`${nowhere}`)).toMatch(/No connected peer has it open/)
  network.bytesPerMs.set('phone', 0.02)
  expect(await messageOf(store.address)).toMatch(/ws:\/\/relay.* has not answered yet: the connection is slow or busy/)
})
