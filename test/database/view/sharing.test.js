// Several peers on one storage, as tabs or processes are, beside one that keeps everything in memory.
import { expect, test } from 'vitest'
import { DATABASE } from '../../../src/base/limits.ts'
import { Database } from '../../../src/database/index.ts'
import { Identity } from '../../../src/index.ts'
import { watch } from '../../support/databases.js'
import { pagedStorage, TINY, useLimits } from '../../support/page-stores.js'
import { randomForTest } from '../../support/seed.js'
import { converged, record, startPeer, times, until } from '../../support/world.js'

const TWICE = { 1: (doc) => ({ ...doc, twice: doc.a * 2 }) }
/** What each version of the app asks for. The last is like the command, and knows no index. */
const APPS = [{ indexes: ['a'] }, { indexes: [['b', 'a'], 'tags'] }, { indexes: ['a', 'twice'], upgrades: TWICE }, {}]

async function startTab(random, storage, identity, isPrivate) {
  const peer = await startPeer({ storage, identity })
  const errors = record(peer.events, 'error')
  const db = await Database.init('shop', peer, { private: isPrivate, preload: random.chance(0.3) })
  const app = random.pick(APPS)
  const items = await db.initCollection('items', app)
  const mirror = new Map()
  const top = watch(items, { a: { $gt: 2 } }, { sort: { a: -1 }, limit: 3 })
  db.events.on('change', (_, changes) => {
    for (const { id, doc } of changes) mirror.set(id, doc)
  })
  return { peer, db, items, app, errors, mirror, top }
}

function write(random, { items }, model) {
  const [_id, a] = [random.below(60), random.below(9)]
  const doc = { a, b: random.below(3), tags: times(random.below(3), () => random.below(4)), text: 'x'.repeat(50) }
  if (random.chance(0.2)) return items.deleteOne({ _id }, void model.delete(_id))
  model.set(_id, { _id, ...doc })
  return items.updateOne({ _id }, { $set: doc, $unset: { twice: 1, gone: 1 } }, { upsert: true })
}

async function check(random, { items, app, mirror, top }, model) {
  const pick = ['_id', 'a', 'b', 'tags', 'text']
  const all = [...model.values()]
  const [a, b] = [random.below(9), random.below(3)]
  for (const [filter, test] of [
    [{}, () => true],
    [{ a }, (doc) => doc.a === a],
    [{ b, a: { $gte: a } }, (doc) => doc.b === b && doc.a >= a],
    [{ tags: b }, (doc) => doc.tags.includes(b)],
  ])
    expect(await items.find(filter, null, { pick })).toEqual(all.filter(test))
  if (app.upgrades) expect(await items.find({ twice: a })).toEqual(await items.find((doc) => doc.twice === a))
  for (const [id, doc] of mirror) expect(doc?.a).toBe(model.get(id)?.a)
  const highest = all.filter((doc) => doc.a > 2).sort((left, right) => right.a - left.a)
  await until(() => String(top.at(-1)?.map(({ _id }) => _id)) === String(highest.slice(0, 3).map(({ _id }) => _id)))
}

test.each([
  ['at once', true, false],
  ['late', false, false],
  ['late, in a private store', false, true],
])(
  'tabs with different indexes and versions stay right on pages that answer %s',
  async (_, isSynchronous, isPrivate) => {
    const random = randomForTest()
    useLimits({ ...TINY, flushDelayMs: 1 })
    const swaps = []
    const storage = pagedStorage({ isSynchronous, onCall: (name) => name === 'swapRoot' && swaps.push(name) })
    const identity = await Identity.create()
    const start = () => startTab(random, storage, identity, isPrivate)
    const tabs = [await start(), await start(), await start()]
    const model = new Map()
    for (let step = 0; step < 60; step++) {
      // Without any grace, a tab loses the runs that another has merged.
      DATABASE.retiredRunMs = random.pick([0, 30_000])
      const writer = random.pick(tabs)
      await Promise.all(times(1 + random.below(12), () => write(random, writer, model)))
      await converged(...tabs.map(({ db }) => db))
      await check(random, random.pick(tabs), model)
      if (!random.chance(0.2)) continue
      const [old] = tabs.splice(random.below(tabs.length), 1, await start())
      await old.peer.stop()
      expect(old.errors).toEqual([])
    }
    for (const tab of tabs) await check(random, tab, model)
    expect(tabs.flatMap(({ errors }) => errors)).toEqual([])
    expect(swaps.length).toBeGreaterThan(20)
  },
)
