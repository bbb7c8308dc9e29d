// Needs its own process
import { expect, test } from 'vitest'
import { SEED } from '../../support/random.js'
import { compareWithMongo } from './differential.js'
import { hasMongod, startMongod } from './mongod.js'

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
