import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { ACCOUNT_BREAKAGES, SWITCHED_BREAKAGES } from './accounts/breakages.js'
import { BREAKAGES } from './breakages.js'
import { CHECKPOINT_BREAKAGES } from './checkpoints/breakages.js'
import { KINDS, PART_NAMES, USUAL_KINDS } from './disk/damage.js'
import { startWorker } from './start-worker.js'

const USAGE = `Usage: npm run simulate -- [count] [--world KIND] [--from N] [--seed N] [--trace] [--damage KINDS]
  [--workers N] [--break RULE]
Runs count seeds (300 by default), or the one given. --trace prints every action and message.
--world is "stores" (the default), "checkpoints" or "accounts". Only a world of stores has disk damage.
--damage is "none", or some of these, with commas: ${KINDS.join(', ')}.
With --break it stops at the first failure. The rules are, in a world of stores:
  ${Object.keys(BREAKAGES).join('\n  ')}
in a world of checkpoints:
  ${Object.keys(CHECKPOINT_BREAKAGES).join('\n  ')}
and in a world of accounts:
  ${Object.keys(ACCOUNT_BREAKAGES).join('\n  ')}`

const changesOf = (breakage) => (Array.isArray(breakage[0]) ? breakage : [breakage])

function readArguments() {
  const text = { type: 'string' }
  const options = {
    world: text,
    from: text,
    seed: text,
    break: text,
    damage: text,
    workers: text,
    trace: { type: 'boolean' },
  }
  const { values, positionals } = parseArgs({ options, allowPositionals: true })
  const from = Number(values.seed ?? values.from ?? 1)
  const count = Number(values.seed ? 1 : (positionals[0] ?? 300))
  const workers = Number(values.workers ?? availableParallelism())
  if (![from, count, workers].every(Number.isInteger) || count < 1 || workers < 1)
    throw new Error('A seed, a count and the number of workers are whole numbers')
  const kind = values.world ?? 'stores'
  const breakages = { stores: BREAKAGES, checkpoints: CHECKPOINT_BREAKAGES, accounts: ACCOUNT_BREAKAGES }[kind]
  if (!breakages) throw new Error('There is no such kind of world')
  if (values.break && !breakages[values.break]) throw new Error('There is no such rule in this kind of world')
  if (values.damage && kind !== 'stores') throw new Error(`A world of ${kind} has no disk damage`)
  const damageKinds = values.damage === 'none' ? [] : (values.damage?.split(',') ?? USUAL_KINDS)
  if (!damageKinds.every((damage) => KINDS.includes(damage))) throw new Error('There is no such kind of damage')
  const rule = values.break
  const changes = rule && (kind === 'accounts' ? SWITCHED_BREAKAGES : changesOf(breakages[rule]))
  return { kind, from, count, workers, damageKinds, trace: values.trace, rule, breakages: changes }
}

let settings
try {
  settings = readArguments()
} catch (error) {
  console.error(`${error.message}\n${USAGE}`)
  process.exit(2)
}

const zeros = (...names) => Object.fromEntries(names.map((name) => [name, 0]))
const totals = zeros('seeds', 'failed', 'entries', 'void', 'offers', 'messages', 'writes', 'removals', 'byRogue')
const outcomes = zeros('damagedSeeds', 'reports', 'gone', 'stillDamaged')
const done = zeros('running', ...PART_NAMES)
const met = zeros(...PART_NAMES)
const fed = zeros('changes', 'voided', 'resumes', 'refusals')
const pruning = zeros(
  'erasures',
  'compactions',
  'fallen',
  'stubs',
  'erased',
  'kept',
  'cutShort',
  'withheld',
  'audits',
  'renewed',
  'givenUp',
)
let next = settings.from
let digest

function add(sums, counts) {
  for (const name of Object.keys(sums)) sums[name] += counts?.[name] ?? 0
}

async function work() {
  const worker = startWorker(settings)
  try {
    while (next < settings.from + settings.count && !(settings.rule && totals.failed > 0)) {
      const result = await worker.run(next++, settings.rule)
      add(totals, { ...result.counts, seeds: 1, failed: Number('failure' in result) })
      add(outcomes, result.counts)
      add(done, result.done)
      add(met, result.met)
      add(fed, result.fed)
      add(pruning, result.pruning)
      if ('failure' in result) console.log(`Seed ${result.seed} failed: ${result.failure}`)
      digest = result.digest
    }
  } catch (error) {
    console.error(error.message)
    process.exitCode = 3
  }
  await worker.stop()
}

await Promise.all(Array.from({ length: Math.min(settings.count, settings.workers) }, work))
const { seeds, failed, entries, offers, messages } = totals
console.log(
  `${seeds} seeds, ${failed} failed: ${entries} entries, ${totals.void} void, ${messages} messages, ${offers} offers`,
)
if (settings.kind === 'accounts')
  console.log(
    `${totals.writes} acknowledged writes, ${totals.removals} removals, ${totals.byRogue} entries by the rogue`,
  )
if (settings.kind === 'checkpoints') {
  const { erasures, compactions, fallen, stubs, erased, kept, cutShort, withheld, audits, renewed, givenUp } = pruning
  console.log(
    `Checkpoints: ${erasures} erasures, ${compactions} compactions, ${fallen} of them fallen; ${audits} states checked on the way`,
  )
  console.log(`Pruning: ${stubs} payloads removed, ${cutShort} times cut short; ${erased} values erased, ${kept} kept`)
  console.log(
    `Missing payloads: ${withheld} withheld by the rogue; ${renewed} renewals at the end, ${givenUp} stores gave some up`,
  )
}
if (fed.changes > 0)
  console.log(
    `Change feeds: ${fed.changes} changes, ${fed.voided} voided, ${fed.resumes} resumes, ${fed.refusals} cursors refused`,
  )
if (outcomes.damagedSeeds > 0) {
  const byPart = (counts) => PART_NAMES.map((part) => `${counts[part]} ${part}s`).join(', ')
  console.log(`Damaged in ${outcomes.damagedSeeds} seeds: ${byPart(done)}; ${done.running} under a running process`)
  console.log(`Reads that met damage: ${byPart(met)}; ${outcomes.reports} DAMAGED errors`)
  console.log(`Left in the end: ${outcomes.stillDamaged} damaged stores, ${outcomes.gone} writes lost or stranded`)
}
if (settings.count === 1 && digest) console.log(`The digest of all traffic is ${digest}`)
process.exitCode ||= Number(failed > 0)
