// npm run differential -- <cases> [--first 0] [--kinds find,update] [--shown 5]. SEED gives other cases.
import { parseArgs } from 'node:util'
import { SEED } from '../../support/random.js'
import { compareWithMongo } from './differential.js'
import { hasMongod, startMongod } from './mongod.js'

const options = {
  first: { type: 'string', default: '0' },
  kinds: { type: 'string' },
  shown: { type: 'string', default: '5' },
}
const { values, positionals } = parseArgs({ options, allowPositionals: true })
const [cases, first, shown] = [positionals[0] ?? 5000, values.first, values.shown].map(Number)
if (![cases, first, shown].every(Number.isInteger)) throw new Error('Give whole numbers')
if (!hasMongod()) throw new Error('There is no mongod on the PATH. Install it, or give its path in MONGOD')

const { db, version, stop } = await startMongod()
try {
  const verdicts = await compareWithMongo(db, {
    seed: SEED,
    cases,
    first,
    shown,
    report: console.log,
    kinds: values.kinds?.split(','),
  })
  console.log(`${cases} cases of seed ${SEED}, beside MongoDB ${version}`)
  console.table(verdicts)
  process.exitCode = verdicts.different ? 1 : 0
} finally {
  await stop()
}
