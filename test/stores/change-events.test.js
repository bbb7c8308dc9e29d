import { expect, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { FaultyStorage } from '../support/storage/faulty-storage.js'
import { ANYONE, connectDirectly, directory, record, startPeer } from '../support/world.js'

test("after a restart, a database's first change event tells only what is new", async () => {
  const [writer, place] = [await startPeer(), directory()]
  const { url } = await writer.listen()
  const db = await Database.init('issues', writer)
  const issues = await db.initCollection('issues')
  await issues.insert([{ _id: 'kept' }, { _id: 'edited' }, { _id: 'deleted' }])
  const first = await startPeer({ directory: place, peers: [url] })
  await (await Database.open(db.address, first)).synced()
  await first.stop()
  await issues.insertOne({ _id: 'new' })
  await issues.updateOne({ _id: 'edited' }, { $set: { done: true } })
  await issues.deleteOne({ _id: 'deleted' })

  const second = await startPeer({ directory: place })
  const copy = await Database.open(db.address, second)
  const events = record(copy.events, 'change')
  await second.connect(url)
  await copy.synced()
  const told = events.flatMap(([, changes]) => changes.map(({ type, id }) => `${type} ${id}`))
  expect(told).toEqual(['insert new', 'update edited', 'delete deleted'])
})

test('a copy that starts while a large write is being read gets each change once', async () => {
  const storage = new FaultyStorage()
  const [writer, reader] = [await startPeer(), await startPeer({ storage })]
  const [log, copy] = await Promise.all([writer, reader].map((peer) => peer.eventlog('log', ANYONE)))
  await Promise.all([log.add('before'), log.add(new Uint8Array(2_000_000)), log.add('after')])
  const count = () => copy.iterator({ limit: -1 }).collect().length
  const counts = []
  const read = storage.read.bind(storage)
  let isApplying = false
  for (const name of ['replicate', 'replicated']) {
    copy.events.on(name, () => {
      isApplying = name === 'replicate'
    })
  }
  storage.read = (...args) => {
    if (!isApplying) return read(...args)
    const slot = counts.push(count()) - 1
    copy.events.on('change', (_, changes) => {
      counts[slot] += changes.length
    })
    return read(...args)
  }
  await connectDirectly(writer, reader)
  await copy.synced()
  expect(new Set(counts)).toEqual(new Set([3]))
})
