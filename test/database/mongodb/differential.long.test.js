// Needs its own process
import { expect, test } from 'vitest'
import { Database } from '../../../dist/database/index.js'
import { PlaitDB } from '../../../dist/index.js'
import { SEED } from '../../support/random.js'
import { compareWithMongo, judge } from './differential.js'
import { hasMongod, startMongod } from './mongod.js'
import { MongoSide, PlaitSide } from './sides.js'

const CASES = 3000

const isInstalled = hasMongod()
if (!isInstalled && process.env.REQUIRE_MONGO) throw new Error('No mongod is installed, and REQUIRE_MONGO is set')
if (!isInstalled)
  console.warn('Skipped for want of MongoDB: the differential test. Install it, or give the path of mongod in MONGOD.')

test.skipIf(!isInstalled)(
  `${CASES} random calls give MongoDB's answers, with SEED=${SEED}`,
  { timeout: 300_000 },
  async () => {
    const { db, stop } = await startMongod()
    try {
      const differences = []
      const verdicts = await compareWithMongo(db, {
        seed: SEED,
        cases: CASES,
        report: (text) => differences.push(text),
      })
      expect(differences).toEqual([])
      // Two refusals agree, so a generator of bad calls would pass.
      expect(verdicts.same).toBeGreaterThan(CASES * 0.8)
    } finally {
      await stop()
    }
  },
)

test.skipIf(!isInstalled)(
  'each way in which the order of ties shows is known by its cause',
  { timeout: 60_000 },
  async () => {
    const { db, stop } = await startMongod()
    const peer = await PlaitDB.createInstance({ storage: 'memory' })
    try {
      const sides = [new MongoSide(db, 0), await PlaitSide.open(await Database.init('ties', peer), 0)]
      const docs = [{ _id: 1, n: 1, l: [...'bBb'.repeat(10)] }]
      const options = { collation: { locale: 'de', strength: 1 } }
      const output = { x: { $sum: 1, window: { range: ['unbounded', 'current'] } } }
      const unwind = { $unwind: { path: '$l', includeArrayIndex: 'at' } }
      for (const call of [
        { kind: 'distinct', field: 'l', filter: {}, options },
        { pipeline: [{ $unwind: '$l' }, { $sort: { l: 1 } }], options },
        { pipeline: [unwind, { $setWindowFields: { sortBy: { n: 1 }, output } }, { $sort: { at: 1 } }] },
      ]) {
        const given = { kind: 'pipeline', docs, others: [], options: {}, isIndexed: false, ...call }
        expect(await judge(sides, given)).toEqual({ verdict: 'Order of ties' })
      }
    } finally {
      await peer.stop()
      await stop()
    }
  },
)
