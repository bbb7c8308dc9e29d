import { fork } from 'node:child_process'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { BREAKAGES } from './breakages.js'
import { KINDS, PART_NAMES, USUAL_KINDS } from './disk/damage.js'

const USAGE = `Usage: npm run simulate -- [count] [--from N] [--seed N] [--trace] [--damage KINDS] [--workers N] [--break RULE]
Runs count seeds (300 by default), or the one given. --trace prints every action and message.
--damage is "none", or some of these, with commas: ${KINDS.join(', ')}.
With --break it stops at the first failure. The rules are:
  ${Object.keys(BREAKAGES).join('\n  ')}`

function readArguments() {
  const text = { type: 'string' }
  const options = { from: text, seed: text, break: text, damage: text, workers: text, trace: { type: 'boolean' } }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const from = Number(values.seed ?? values.from ?? 1)
  const count = Number(values.seed ? 1 : (positionals[0] ?? 300))
  const workers = Number(values.workers ?? availableParallelism())
  if (![from, count, workers].every(Number.isInteger) || count < 1 || workers < 1)
    throw new Error('A seed, a count and the number of workers are whole numbers')
  if (values.break && !BREAKAGES[values.break]) throw new Error('There is no such rule')
  const damageKinds = values.damage === 'none' ? [] : (values.damage?.split(',') ?? USUAL_KINDS)
  if (!damageKinds.every((kind) => KINDS.includes(kind))) throw new Error('There is no such kind of damage')
  return { from, count, workers, damageKinds, trace: values.trace, breakage: values.break }
}

let settings
try {
  settings = readArguments()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}

const zeros = (...names) => Object.fromEntries(names.map((name) => [name, 0]))
const totals = zeros('seeds', 'failed', 'entries', 'void', 'offers', 'messages')
const outcomes = zeros('damagedSeeds', 'reports', 'gone', 'stillDamaged')
const done = zeros('running', ...PART_NAMES)
const met = zeros(...PART_NAMES)
let next = settings.from
let digest

function add(sums, counts) {
  for (const name of Object.keys(sums)) sums[name] += counts?.[name] ?? 0
}

function work() {
  const worker = fork(new URL('./worker.js', import.meta.url), [JSON.stringify(settings)])
  let current
  worker.on('message', (result) => {
    if (result.seed !== undefined) {
      add(totals, { ...result.counts, seeds: 1, failed: Number('failure' in result) })
      add(outcomes, result.counts)
      add(done, result.done)
      add(met, result.met)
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

await Promise.all(Array.from({ length: Math.min(settings.count, settings.workers) }, work))
const { seeds, failed, entries, offers, messages } = totals
console.log(
  `${seeds} seeds, ${failed} failed: ${entries} entries, ${totals.void} void, ${messages} messages, ${offers} offers`,
)
if (outcomes.damagedSeeds > 0) {
  const byPart = (counts) => PART_NAMES.map((part) => `${counts[part]} ${part}s`).join(', ')
  console.log(`Damaged in ${outcomes.damagedSeeds} seeds: ${byPart(done)}; ${done.running} under a running process`)
  console.log(`Reads that met damage: ${byPart(met)}; ${outcomes.reports} DAMAGED errors`)
  console.log(`Left in the end: ${outcomes.stillDamaged} damaged stores, ${outcomes.gone} writes lost or stranded`)
}
if (settings.count === 1 && digest) console.log(`The digest of all traffic is ${digest}`)
process.exitCode ||= Number(failed > 0)
