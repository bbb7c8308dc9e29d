import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { openShop, runDatabaseScript } from '../../support/database-devices.js'
import { randomForTest } from '../../support/seed.js'
import { directory } from '../../support/world.js'

const ROUNDS = Number(process.env.KILL_ROUNDS ?? 5)

/** Each lane takes a document through these states in turn, and prints each once its write has resolved. */
const KILLED = `
  const peer = await PlaitDB.createInstance({ directory: input.path })
  peer.events.on('error', (error) => console.error(error))
  const db = await Database.init('shop', peer, { private: input.isPrivate })
  const items = await db.initCollection('items', { indexes: ['name', 'n'] })
  await Promise.all([0, 1, 2, 3].map(async (lane) => {
    for (let index = 0; ; index++) {
      const _id = [(index * 7919) % 1000, input.round, lane, index].join()
      await items.insertOne({ _id, n: index % 10, name: _id, state: 1, text: 'x'.repeat(600) })
      print(_id + ' 1')
      await items.updateOne({ _id }, { n: (index + lane) % 7, state: 2 })
      print(_id + ' 2')
      if (index % 3 > 0) continue
      print(_id + ' deleting')
      await items.deleteOne({ _id })
      print(_id + ' deleted')
    }
  }))`

test('a writer that is killed in its flushes and merges keeps every write that resolved', async () => {
  const random = randomForTest()
  const places = [false, true].map((isPrivate) => ({ isPrivate, path: directory(), states: new Map() }))
  const allowed = { 1: [1, 2], 2: [2], deleting: [2, undefined], deleted: [undefined] }
  for (let round = 0; round < ROUNDS; round++) {
    const { isPrivate, path, states } = places[round % 2]
    const writer = runDatabaseScript(KILLED, { path, round, isPrivate })
    await writer.line(100 + random.below(500))
    await writer.kill()
    expect(writer.stderr).toBe('')
    for (const line of writer.lines) states.set(...line.split(' '))
    const { peer, items, errors } = await openShop({ directory: path }, { private: isPrivate })
    const all = await items.find()
    const stored = new Map(all.map(({ _id, state }) => [_id, state]))
    expect([...states].filter(([id, state]) => !allowed[state].includes(stored.get(id)))).toEqual([])
    expect(await items.count()).toBe(all.length)
    for (let n = 0; n < 10; n++) expect(await items.find({ n })).toEqual(all.filter((doc) => doc.n === n))
    expect(await items.find({ name: { $gte: '5' } })).toEqual(all.filter(({ name }) => name >= '5'))
    expect(await items.explain({ n: 3 })).toMatchObject({ index: 'n' })
    expect(await verify(peer)).toMatchObject([{ snapshot: 'matches', problems: [] }])
    await peer.stop()
    expect(errors).toEqual([])
  }
}, 3_600_000)
