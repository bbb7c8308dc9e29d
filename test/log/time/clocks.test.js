import { expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { Identity } from '../../../src/index.ts'
import { LogClock } from '../../../src/log/time/log-clock.ts'
import { MemoryStorage } from '../../../src/storage/memory-storage.ts'
import { mutate, randomForTest } from '../../support/seed.js'
import { ANYONE, collect, record, startPeer, startRelay, until } from '../../support/world.js'

const [MINUTE, HOUR, DAY, YEAR] = [60_000, 3_600_000, 86_400_000, 365 * 86_400_000]
const START = Date.UTC(2030, 0, 1)

/** Time that passes only when told to, and devices whose clocks can be set, and that can sleep. */
function calendar() {
  const world = { now: START }
  world.device = async (skewMs = 0, options = {}) => {
    const device = { skewMs, sleptMs: 0 }
    const now = () => world.now + device.skewMs
    device.runtime = { ...systemRuntime, now, elapsed: () => world.now - device.sleptMs }
    const kept = { storage: new MemoryStorage(), identity: await Identity.create() }
    device.start = async () => {
      await device.peer?.stop()
      device.peer = await startPeer({ runtime: device.runtime, ...kept, ...options })
      device.errors = record(device.peer.events, 'error')
      device.store = await device.peer.keyvalue('shared', ANYONE)
    }
    /** Resolves to the time of the entry. */
    device.write = async (value) => {
      await device.store.put('key', value)
      return (await collect(device.store.history({ limit: 1 })))[0].time
    }
    await device.start()
    return device
  }
  world.relay = (skewMs = 0) =>
    startRelay({ runtime: { ...systemRuntime, now: () => world.now + skewMs, elapsed: () => world.now } })
  return world
}

async function meet(one, other) {
  const listener = await one.peer.listen()
  await other.peer.connect(listener.url)
  await other.store.synced()
  await other.peer.hangUp(listener.url)
  await listener.close()
}

/** Two devices with right clocks, and a log with one entry from a year ahead. */
async function afterWrongWrite() {
  const world = calendar()
  const [busy, late] = [await world.device(YEAR), await world.device()]
  await busy.write('from the future')
  busy.skewMs = 0
  await meet(busy, late)
  return { world, busy, late }
}

test.each([
  ['stays awake', () => {}],
  ['sleeps', (device) => Object.assign(device, { sleptMs: DAY })],
  ['restarts', (device) => device.start()],
])('after a write from a year ahead the later edit wins, on a device that %s meanwhile', async (_, rest) => {
  const { world, busy, late } = await afterWrongWrite()
  world.now += HOUR
  for (const value of ['draft', 'older edit']) await busy.write(value)
  world.now += DAY
  await rest(late)
  await late.write('newest edit')
  await meet(busy, late)
  expect([busy.store.get('key'), late.store.get('key')]).toEqual(['newest edit', 'newest edit'])
})

test('time runs on at nine tenths of its pace, until the calendar has caught up', async () => {
  const { world, late } = await afterWrongWrite()
  world.now += 10 * MINUTE
  expect(await late.write(1)).toBe(START + YEAR + 9 * MINUTE)
  world.now += 10 * YEAR
  expect(await late.write(2)).toBe(world.now)
})

test('devices whose clocks differ do not drive the time of a log ahead', async () => {
  const world = calendar()
  const devices = [await world.device(30_000), await world.device(-30_000), await world.device()]
  for (let round = 0; round < 30; round++) {
    world.now += 1000
    expect(await devices[round % 3].write(round)).toBeLessThanOrEqual(world.now + 30_000)
    await meet(devices[round % 3], devices[(round + 1) % 3])
  }
})

test.each([false, true])(
  'setting right a clock that was behind is no time that has passed (restart: %s)',
  async (restarts) => {
    const world = calendar()
    const [right, reset] = [await world.device(), await world.device(-START)]
    await right.write('today')
    await meet(right, reset)
    world.now += MINUTE
    reset.skewMs = 0
    if (restarts) await reset.start()
    expect(await reset.write('set right')).toBe(world.now)
  },
)

test('a damaged note of the clock moves the time of an entry by three months at most', async () => {
  const random = randomForTest()
  const runtime = { now: () => START, elapsed: () => 0 }
  let note
  const aheadByAYear = async (storage) => {
    const clock = new LogClock(runtime)
    clock.reset({ heads: new Map([['head', { time: START + YEAR }]]) })
    await clock.keepIn(storage, 'log', (task) => task())
    return clock
  }
  await aheadByAYear({ manifest: async () => undefined, create: async (_, bytes) => (note = bytes) })
  expect(note).toHaveLength(18)
  for (let round = 0; round < 5000; round++) {
    const clock = await aheadByAYear({ manifest: async () => mutate(random, note), create: async () => {} })
    expect(clock.dating()(START + YEAR) - START - YEAR).toBeLessThanOrEqual(90 * DAY)
  }
})

test('a dropped store leaves no note of its clock', async () => {
  const { late } = await afterWrongWrite()
  const storage = new MemoryStorage()
  const peer = await startPeer({ storage, runtime: late.runtime, peers: [(await late.peer.listen()).url] })
  const store = await peer.open(late.store.address)
  await store.synced()
  await until(async () => (await storage.list()).includes(`clock-${store.address.root}`))
  await store.drop()
  expect(await storage.list()).toEqual([])
})

test.each([
  [YEAR, '365 days ahead of'],
  [-3 * HOUR, '3 hours behind'],
])(
  "a clock that is off by %s ms gives way to its relay's, also offline, and the app is told once",
  async (skewMs, gap) => {
    const world = calendar()
    const [relay, device] = [await world.relay(), await world.device(skewMs)]
    await device.peer.connect(relay.url)
    expect(device.peer.connections[0].clockSkewMs).toBe(skewMs)
    await device.store.put('large', new Uint8Array(100_000))
    await device.store.synced()
    expect(await device.write(1)).toBe(START)
    await relay.close()
    world.now += HOUR
    device.sleptMs = 10 * MINUTE
    expect(await device.write(2)).toBe(START + HOUR)
    expect(device.errors).toEqual([
      [expect.objectContaining({ code: 'CLOCK_SKEW', message: expect.stringContaining(gap) })],
    ])
  },
)

test.each([
  ['is set a year ahead', 0, (device) => Object.assign(device, { skewMs: YEAR })],
  ['is set back', 0, (device) => Object.assign(device, { skewMs: -DAY })],
  ['was a day behind and is set right', -DAY, (device) => Object.assign(device, { skewMs: 0 })],
  ['has slept through the night', 0, (device) => Object.assign(device, { sleptMs: 8 * HOUR })],
])('a connected device whose clock %s still writes the true time', async (_, skewMs, change) => {
  const world = calendar()
  const device = await world.device(skewMs)
  await device.peer.connect((await world.relay()).url)
  world.now += 8 * HOUR
  change(device)
  expect(await device.write(1)).toBe(world.now)
})

test.each([
  ['another relay agrees with the device', [YEAR, 0]],
  ['it is centuries ahead', [500 * YEAR]],
])("a relay's clock is not taken if %s", async (_, skews) => {
  const world = calendar()
  const device = await world.device()
  for (const skewMs of skews) await device.peer.connect((await world.relay(skewMs)).url)
  expect(await device.write(1)).toBe(START)
})

test("both devices of a direct connection are told that their clocks differ, and neither takes the other's", async () => {
  const world = calendar()
  const devices = [await world.device(), await world.device(DAY)]
  await meet(...devices)
  expect(devices.map(({ errors }) => errors.map(([{ code }]) => code))).toEqual([['CLOCK_SKEW'], ['CLOCK_SKEW']])
  expect(await devices[0].write(1)).toEqual(START)
  expect(await devices[1].write(1)).toEqual(START + DAY)
})

test('a relay that only an invite named has no say in the time of other stores', async () => {
  const world = calendar()
  const [inviter, device] = [await world.device(), await world.device()]
  await inviter.peer.connect((await world.relay(50 * YEAR)).url)
  await device.peer.join(await (await inviter.peer.keyvalue('theirs')).invite())
  expect(await device.write(1)).toBe(START)
})

test('a relay whose clock is behind does not bring an expired invite back', async () => {
  const world = calendar()
  const [inviter, device, relay] = [await world.device(), await world.device(-3 * DAY), await world.relay(-3 * DAY)]
  const invite = await (await inviter.peer.keyvalue('theirs')).invite({ peers: [relay.url] })
  world.now += 2 * DAY
  await inviter.peer.connect(relay.url)
  await expect(device.peer.join(invite)).rejects.toMatchObject({ code: 'INVITE_EXPIRED' })
})
