// Runs the cases that run.js sends it, one at a time.
import { join } from 'node:path'
import { Case } from './case.js'

const [templates, scratch] = process.argv.slice(2)

process.on('message', async (seed) => {
  const running = new Case(seed, templates, join(scratch, String(seed))).run((harm) => process.send({ harm }))
  const describe = (error) => `${error.code}: ${error.code === 'ERR_ASSERTION' ? error.message : error.stack}`
  process.send({ result: await running.catch((error) => ({ outcome: 'failed', failure: describe(error) })) })
})
