// Runs PlaitDB and its peers on the same work, and prints medians and ratios as Markdown tables.
import { writeFileSync } from 'node:fs'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { chartOf } from './chart.js'
import { installPeers, NODE_22 } from './harness.js'
import { shared } from './measures.js'
import { LONG_TABLES, TABLES } from './rows.js'
import { median } from './workload.js'

const text = (fallback) => ({ type: 'string', default: fallback })
const { values: flags } = parseArgs({
  options: { runs: text('3'), 'long-runs': text('1'), only: text(''), chart: text('') },
})
const runsOf = (title) => Number(LONG_TABLES.includes(title) ? flags['long-runs'] : flags.runs)

const rounded = (value) => Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 })
const time = (value) => `${rounded(value)} ms`
/** How a figure is shown, and what its ratio means. A `wait` is a time whose ratio is given as a speed. */
const UNITS = {
  rate: [(value) => `${Math.round(value).toLocaleString('en')} /s`, 'as fast'],
  flow: [(value) => `${rounded(value / 1e6)} MB/s`, 'as fast'],
  wait: [time, 'as fast'],
  time: [time, 'the time'],
  size: [(value) => (value < 1e6 ? `${rounded(value / 1e3)} kB` : `${rounded(value / 1e6)} MB`), 'the size'],
  bytes: [(value) => `${Math.round(value)} B`, 'the size'],
  count: [String],
}

/** The two sides take turns, since a machine's speed drifts. Rows that need the same run share it. */
async function mediansOf(sides, runs) {
  const values = sides.map(() => [])
  for (let run = 0; run < runs; run++) {
    for (const [at, [figure, measure, ...args]] of sides.entries()) {
      values[at].push((await shared(`${measure.name} ${args} ${run}`, async () => measure(...args)))[figure])
    }
  }
  return values.map(median)
}

async function resultOf({ work, unit, ours, beside = '', theirs, target }, runs) {
  const [format, meaning] = UNITS[unit]
  const [own, other] = await mediansOf(theirs ? [ours, theirs] : [ours], runs)
  const ratio = theirs && (unit === 'wait' ? other / own : own / other)
  const isSpeed = meaning === 'as fast'
  const isMet = isSpeed ? ratio >= target : (ratio ?? own) <= target
  const goal = target
    ? `${theirs ? `${Number(target.toFixed(2))}×` : format(target)}: ${isMet ? 'met' : '**missed**'}`
    : ''
  const compared = theirs ? [format(other), `${ratio.toFixed(ratio < 20 ? 2 : 0)}× ${meaning}`] : ['', '']
  return {
    cells: [work, format(own), beside, ...compared, goal],
    work,
    beside,
    speed: isSpeed ? ratio : 1 / ratio,
    unit,
  }
}

installPeers('hyperblobs')
const machine = `${availableParallelism()} cores of ${cpus()[0].model.trim()}, Node ${process.version}`
const results = []
console.log(machine)
if (!NODE_22) console.log('\nOrbitDB is left out. Set NODE_22 to the path of Node 22 or later, which it needs.')
for (const [title, all] of Object.entries(TABLES)) {
  const rows = all.filter(
    ({ work, beside }) => new RegExp(flags.only).test(`${work} | ${beside}`) && (NODE_22 || beside !== 'OrbitDB'),
  )
  if (rows.length === 0) continue
  console.log(`\n## ${title}\n\n${runsOf(title) > 1 ? `Medians of ${runsOf(title)} runs.` : 'One run.'}`)
  console.log(`\n| Work | PlaitDB | Beside | Theirs | Ratio | Target |\n|---|--:|---|--:|---|---|`)
  for (const row of rows) {
    results.push(await resultOf(row, runsOf(title)))
    console.log(`| ${results.at(-1).cells.join(' | ')} |`)
  }
}
const isRace = ({ unit, beside, work }) => unit !== 'size' && /^[A-Z`]/.test(beside) && !work.startsWith('Yjs')
if (flags.chart) writeFileSync(flags.chart, chartOf(results.filter(isRace), machine))
