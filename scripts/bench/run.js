// Runs PlaitDB and its peers on the same work, and prints medians and ratios as a Markdown table.
import { execSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { encodeOperation } from '../../dist/stores/operation.js'
import { median, sizeOnDisk, start, startMeter } from './harness.js'
import { recordsOf } from './workload.js'

const { values: flags } = parseArgs({
  options: { runs: { type: 'string', default: '3' }, only: { type: 'string', default: '' } },
})
const RUNS = Number(flags.runs)
const ENTRIES = 100_000
const AWAITED = 20_000
const PINGS = 1000

if (!existsSync(new URL('./node_modules', import.meta.url))) {
  execSync('npm ci', { cwd: new URL('.', import.meta.url), stdio: ['ignore', 2, 2] })
}

async function repeated(measure) {
  const values = []
  for (let run = 0; run < RUNS; run++) values.push(await measure())
  return median(values)
}

const made = new Map()
const shared = (key, make) => made.get(key) ?? made.set(key, make()).get(key)

async function write(system, way, count) {
  const worker = await start(system)
  const ms = await worker.step('write', way, count)
  await worker.step('check', count)
  await worker.step('close')
  await worker.stop()
  return { perSecond: (count / ms) * 1000, directory: worker.directory }
}

const writeRate = (...args) => shared(`rate ${args}`, () => repeated(async () => (await write(...args)).perSecond))

/** PlaitDB's copy holds one signed pack per entry, its worst case. A core is the same however it was filled. */
const filled = (system) =>
  shared(system, async () => (await write(system, system === 'plaitdb' ? 'awaited' : 'batches', ENTRIES)).directory)

async function sync(system, metered) {
  const source = await start(system, await filled(system))
  await source.step('reopen')
  const address = await source.step('serve')
  const meter = metered && (await startMeter(address.url))
  const reader = await start(system)
  const ms = await reader.step('download', { ...address, url: meter?.url ?? address.url })
  await reader.step('check', ENTRIES)
  for (const worker of [reader, source]) await worker.step('close').then(worker.stop)
  return { perSecond: (ENTRIES / ms) * 1000, wire: meter?.bytes, disk: sizeOnDisk(reader.directory) }
}

async function latency(system) {
  const [source, reader] = [await start(system), await start(system)]
  await source.step('write', 'awaited', 1)
  await reader.step('download', await source.step('serve'))
  await reader.step('watch')
  const times = []
  for (let index = 1; index <= PINGS; index++)
    times.push((await Promise.all([reader.arrival(), source.step('ping', index)]))[0])
  await Promise.all([reader.stop(), source.stop()])
  return median(times)
}

async function reopen(system) {
  const worker = await start(system, await filled(system))
  const ms = await worker.step('reopen')
  await worker.step('close').then(worker.stop)
  return ms
}

const rate = (value) => `${Math.round(value).toLocaleString('en')} /s`
const time = (value) => `${value.toPrecision(3)} ms`
const size = (value) => `${(value / 1e6).toFixed(1)} MB`
const payloads = () =>
  recordsOf(ENTRIES).reduce((total, [key, value]) => total + encodeOperation('PUT', key, value).length, 0)
const metered = () => shared('metered', () => sync('plaitdb', true))
const each = (measure) => (system) => repeated(() => measure(system))
const writes = (ours, theirs, count) => (system) => writeRate(system, system === 'plaitdb' ? ours : theirs, count)
const bytes = (measure) => (system) => (system === 'plaitdb' ? measure() : payloads())

const ROWS = [
  ['`await put`, one at a time', 'Hyperbee `put`', rate, writes('awaited', 'awaited', AWAITED)],
  ['`putAll`, 1,000 at a time', 'Hyperbee batch', rate, writes('batches', 'batches', ENTRIES)],
  ['`putAll`, 1,000 at a time', 'Hypercore batch', rate, writes('batches', 'batches', ENTRIES)],
  ['1,000 `put`s in flight', 'Hyperbee batch', rate, writes('inFlight', 'batches', ENTRIES)],
  ['a new peer syncs 100,000 entries', 'Hypercore', rate, each(async (system) => (await sync(system)).perSecond)],
  ['write until readable on a peer', 'Hypercore', time, each(latency)],
  ['reopen 100,000 keys and read one', 'Hyperbee', time, each(reopen)],
  ['bytes on the wire', 'payloads', size, bytes(async () => (await metered()).wire)],
  ['bytes on disk, on the new peer', 'payloads', size, bytes(async () => (await metered()).disk)],
  ['bytes on disk, on the writer', 'payloads', size, bytes(async () => sizeOnDisk(await filled('plaitdb')))],
]

console.log(
  `${availableParallelism()} cores of ${cpus()[0].model.trim()}, Node ${process.version}, medians of ${RUNS} runs\n`,
)
console.log('| Work | PlaitDB | Beside | Theirs | Ratio |\n|---|--:|---|--:|---|')
for (const [work, beside, format, measure] of ROWS.filter(([work]) => new RegExp(flags.only).test(work))) {
  const ours = await measure('plaitdb')
  const theirs = await measure(beside.split(' ')[0].toLowerCase())
  const meaning = { [rate]: 'as fast', [time]: 'the time', [size]: 'the size' }[format]
  console.log(
    `| ${work} | ${format(ours)} | ${beside} | ${format(theirs)} | ${(ours / theirs).toFixed(2)}× ${meaning} |`,
  )
}
