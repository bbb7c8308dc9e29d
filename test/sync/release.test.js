import { expect, onTestFinished, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { PlaitDB } from '../../src/index.ts'
import { createRelay } from '../../src/relay/index.ts'
import { loadRelease, withRelease } from '../support/release.js'
import { randomForTest } from '../support/seed.js'
import { record } from '../support/world.js'

const MIXES = [
  ['release', 'release', 'today'],
  ['today', 'release', 'release'],
  ['today', 'release', 'today'],
  ['release', 'today', 'release'],
  ['release', 'today', 'today'],
  ['today', 'today', 'release'],
]

async function start(versions) {
  const builds = { release: await loadRelease(), today: { PlaitDB, createRelay, Database } }
  const [first, middle, second] = versions.map((version) => builds[version])
  const relay = await middle.createRelay({ storage: 'memory', port: 0 })
  onTestFinished(() => relay.close())
  const devices = []
  for (const { PlaitDB, Database } of [first, second]) {
    const peer = await PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
    onTestFinished(() => peer.stop())
    devices.push({ peer, Database })
  }
  const emitters = [relay, ...devices.map(({ peer }) => peer)].map(({ events }) => events)
  const troubles = emitters.flatMap((events) => ['error', 'disconnect'].map((name) => record(events, name)))
  return { devices, troubles }
}

const sync = async (...stores) => {
  for (const store of [...stores, ...stores]) await store.synced()
}

withRelease('beside the release', () => {
  test.each(MIXES)('a device of %s, a relay of %s and a device of %s share large values', async (...versions) => {
    const random = randomForTest()
    const { devices, troubles } = await start(versions)
    const options = { write: devices.map(({ peer }) => peer.identity.id) }
    const stores = await Promise.all(devices.map(({ peer }) => peer.keyvalue('photos', options)))
    expect(stores[1].id).toBe(stores[0].id)
    const values = [random.bytes(600_000), random.bytes(600_000)]
    await Promise.all(stores.map((store, index) => store.put(`by ${index}`, values[index])))
    await sync(...stores)
    expect(stores.map((store, index) => Buffer.compare(store.get(`by ${1 - index}`), values[1 - index]))).toEqual([
      0, 0,
    ])
    expect(troubles.flat()).toEqual([])
  })

  test.each(MIXES)(
    'a device of %s invites, through a relay of %s, a device of %s, and revokes it',
    async (...versions) => {
      const [owner, guest] = (await start(versions)).devices
      const ours = await owner.Database.init('team', owner.peer, { private: true })
      const tasks = await ours.initCollection('tasks')
      const theirs = await guest.peer.join(await ours.invite({ role: 'write' }))
      await (await theirs.initCollection('tasks')).insertOne({ _id: 'kept' })
      await sync(theirs, ours)
      const keep = await ours.getHeadHash()
      await theirs.collection('tasks').insertOne({ _id: 'void' })
      await sync(theirs, ours)
      await ours.access.revoke('read', guest.peer.identity.id, { keep })
      await tasks.insertOne({ _id: 'secret' })
      await ours.synced()
      await theirs.synced().catch((error) => expect(error.code).toBe('ACCESS_DENIED'))
      expect(await tasks.find()).toEqual([{ _id: 'kept' }, { _id: 'secret' }])
      expect(await theirs.collection('tasks').find()).toEqual([{ _id: 'kept' }])
    },
  )
})
