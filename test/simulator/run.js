import { fork } from 'node:child_process'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { BREAKAGES } from './breakages.js'

const USAGE = `Usage: npm run simulate -- [count] [--from N] [--seed N] [--trace] [--break RULE]
Runs count seeds (300 by default), or the one given. --trace prints every action and message.
With --break it stops at the first failure. The rules are:
  ${Object.keys(BREAKAGES).join('\n  ')}`

function readArguments() {
  const text = { type: 'string' }
  const options = { from: text, seed: text, break: text, trace: { type: 'boolean' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const from = Number(values.seed ?? values.from ?? 1)
  const count = Number(values.seed ? 1 : (positionals[0] ?? 300))
  if (![from, count].every(Number.isInteger) || count < 1) throw new Error('A seed and a count are whole numbers')
  if (values.break && !BREAKAGES[values.break]) throw new Error('There is no such rule')
  return { from, count, trace: values.trace, breakage: values.break }
}

let settings
try {
  settings = readArguments()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}

const totals = { seeds: 0, failed: 0, entries: 0, void: 0, offers: 0, messages: 0 }
let next = settings.from
let digest

function work() {
  const worker = fork(new URL('./worker.js', import.meta.url), [JSON.stringify(settings)])
  let current
  worker.on('message', (result) => {
    if (result.seed !== undefined) {
      const counts = { ...result, seeds: 1, failed: Number('failure' in result) }
      for (const name of Object.keys(totals)) totals[name] += counts[name] ?? 0
      if ('failure' in result) console.log(`Seed ${result.seed} failed: ${result.failure}`)
      digest = result.digest
    }
    current = next++
    if (current >= settings.from + settings.count || (settings.breakage && totals.failed > 0)) worker.disconnect()
    else worker.send(current)
  })
  return new Promise((resolve) => {
    worker.on('exit', (code) => {
      if (code !== 0) {
        console.error(`A worker died, on seed ${current}`)
        process.exitCode = 3
      }
      resolve()
    })
  })
}

await Promise.all(Array.from({ length: Math.min(settings.count, availableParallelism()) }, work))
const { seeds, failed, entries, offers, messages } = totals
console.log(
  `${seeds} seeds, ${failed} failed: ${entries} entries, ${totals.void} void, ${messages} messages, ${offers} offers`,
)
if (settings.count === 1 && digest) console.log(`The digest of all traffic is ${digest}`)
process.exitCode ||= Number(failed > 0)
