// Runs PlaitDB and its peers on the same work, and prints medians and ratios as a Markdown table.
import { deepStrictEqual } from 'node:assert'
import { availableParallelism, cpus } from 'node:os'
import { parseArgs } from 'node:util'
import { encodeOperation } from '../../dist/stores/operation.js'
import { inBrowser, RECORDS } from './browser.js'
import { installPeers, sizeOnDisk, start, startMeter } from './harness.js'
import { importRows } from './import.js'
import { median } from './median.js'
import { recordsOf } from './workload.js'

const { values: flags } = parseArgs({
  options: { runs: { type: 'string', default: '3' }, only: { type: 'string', default: '' } },
})
const RUNS = Number(flags.runs)
const ENTRIES = 100_000
const AWAITED = 20_000
const PINGS = 1000

installPeers('express-pouchdb')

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

/** One run of every measure on a collection, since filling it takes most of the time. */
async function documents(system, count) {
  const worker = await start(system)
  const ms = {}
  await worker.step('fillDocuments', count)
  if (count === ENTRIES)
    for (const kind of ['one', 'many', 'page', 'scan']) ms[kind] = await worker.step('query', kind, count)
  if (system === 'plaitdb') {
    for (const step of ['finds', 'updates']) ms[step] = await worker.step(step, count)
    for (const kind of ['equality', 'range']) ms[kind] = await worker.step('updatesBeside', kind, 1000)
    ms.alone = await worker.step('updatesBeside', 'none', 0)
  }
  await worker.step('closeDocuments').then(worker.stop)
  const reopened = await start(system, worker.directory)
  ms.reopen = await reopened.step('reopenDocuments', count)
  await reopened.step('closeDocuments').then(reopened.stop)
  return ms
}

async function lateEdit() {
  const worker = await start('plaitdb')
  return worker.step('lateEdit', ENTRIES).finally(worker.stop)
}

/** Each in a new process, as an app's start would be. */
async function yjsDocument() {
  const run = async (directory, ...step) => {
    const worker = await start('plaitdb', directory)
    return { ...(await worker.step(...step).finally(worker.stop)), directory: worker.directory }
  }
  const { directory, text } = await shared('typed', () => run(undefined, 'typeDocument', ENTRIES))
  const [reopened, applied] = [await run(directory, 'reopenDocument'), await run(directory, 'applyState')]
  deepStrictEqual([reopened.text, applied.text], [text, text])
  return { reopen: reopened.ms, apply: applied.ms }
}

/** The median of one figure, over runs that give several. */
async function figure(name, measure, ...args) {
  const runs = await shared(`${measure.name} ${args}`, async () => {
    const all = []
    while (all.length < RUNS) all.push(await measure(...args))
    return all
  })
  return median(runs.map((run) => run[name]))
}

const rate = (value) => `${Math.round(value).toLocaleString('en')} /s`
const time = (value) => `${Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 6 })} ms`
/** A time, whose ratio is given as a speed. */
const wait = (value) => time(value)
const size = (value) => `${(value / 1e6).toFixed(1)} MB`
const payloads = () =>
  recordsOf(ENTRIES).reduce((total, [key, value]) => total + encodeOperation('PUT', key, value).length, 0)
const metered = () => shared('metered', () => sync('plaitdb', true))
const each = (measure) => (system) => repeated(() => measure(system))
const writes = (ours, theirs, count) => (system) => writeRate(system, system === 'plaitdb' ? ours : theirs, count)
const bytes = (measure) => (system) => (system === 'plaitdb' ? measure() : payloads())
const finding = (name) => (system) => figure(name, documents, system === 'plaitdb' ? system : 'pouchdb', ENTRIES)
const paged = (name) => (system) => figure(name, inBrowser, system)
const pageRate = (name) => async (system) => (RECORDS / (await paged(name)(system))) * 1000
const growing = (name) => (system) => figure(name, documents, 'plaitdb', system === 'plaitdb' ? ENTRIES : 1000)
const watched = (name) => (system) => figure(system === 'plaitdb' ? name : 'alone', documents, 'plaitdb', ENTRIES)

const imported = (ours, theirs) => (system) => figure(system === 'plaitdb' ? ours : theirs, importRows, 1_000_000)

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
  ['documents: indexed find of one', '`pouchdb-find`', wait, finding('one')],
  ['documents: indexed find of 1,000', '`pouchdb-find`', wait, finding('many')],
  ['documents: sorted page of 20', '`pouchdb-find`', wait, finding('page')],
  ['documents: unindexed scan', '`pouchdb-find`', wait, finding('scan')],
  ['documents: reopen, and one indexed find', '`pouchdb-find`', time, finding('reopen')],
  ['documents: `findById`', 'among 1,000', time, growing('finds')],
  ['documents: `updateOne` by id', 'among 1,000', time, growing('updates')],
  ['documents: a write, 1,000 live equalities', 'no live query', time, watched('equality')],
  ['documents: a write, 1,000 live ranges', 'no live query', time, watched('range')],
  [
    'documents: a late edit before 100,000 `$inc`s',
    'replaying them',
    wait,
    (system) => figure(system === 'plaitdb' ? 'mergeMs' : 'replayMs', lateEdit),
  ],
  ['import 1,000,000 CSV rows', 'opening the result', time, imported('ms', 'openMs')],
  ['import 1,000,000 CSV rows: peak memory', 'opening the result', size, imported('peak', 'openPeak')],
  ['Chromium: `await put`, one at a time', 'PouchDB `put`', rate, pageRate('awaited')],
  ['Chromium: `putAll`, 1,000 at a time', 'PouchDB `bulkDocs`', rate, pageRate('batches')],
  ['Chromium: a new browser syncs 10,000', 'PouchDB', rate, pageRate('sync')],
  ['Chromium: reopen 10,000 and read one', 'PouchDB', time, paged('reopen')],
  [
    'Yjs: reopen 100,000 edits',
    '`Y.applyUpdate`',
    time,
    (system) => figure(system === 'plaitdb' ? 'reopen' : 'apply', yjsDocument),
  ],
]

console.log(
  `${availableParallelism()} cores of ${cpus()[0].model.trim()}, Node ${process.version}, medians of ${RUNS} runs\n`,
)
console.log('| Work | PlaitDB | Beside | Theirs | Ratio |\n|---|--:|---|--:|---|')
for (const [work, beside, format, measure] of ROWS.filter(([work]) => new RegExp(flags.only).test(work))) {
  const ours = await measure('plaitdb')
  const theirs = await measure(beside.split(' ')[0].toLowerCase())
  const meaning = { [rate]: 'as fast', [wait]: 'as fast', [time]: 'the time', [size]: 'the size' }[format]
  const ratio = format === wait ? theirs / ours : ours / theirs
  console.log(
    `| ${work} | ${format(ours)} | ${beside} | ${format(theirs)} | ${ratio.toFixed(ratio < 20 ? 2 : 0)}× ${meaning} |`,
  )
}
