// Each is one run, in new processes, and gives one or more figures.
import { deepStrictEqual } from 'node:assert'
import { encodeOperation } from '../../dist/stores/operation.js'
import { startRelay } from '../load/servers.js'
import { newDirectory, sizeOnDisk, start, startMeter } from './harness.js'
import { ENTRIES, median, recordsOf } from './workload.js'

const made = new Map()
export const shared = (key, make) => made.get(key) ?? made.set(key, make()).get(key)

export async function finish(...workers) {
  for (const worker of workers) await worker.step('close').then(worker.stop)
}

export async function write(system, way, count) {
  const worker = await start(system)
  const ms = await worker.step('write', way, count)
  await worker.step('check', ...(way === 'overwrites' ? [100, count - 100] : [count]))
  await finish(worker)
  return { perSecond: (count / ms) * 1000, directory: worker.directory, disk: sizeOnDisk(worker.directory) }
}

async function interleaved(system, count) {
  const worker = await start(system)
  await worker.step('interleave', count)
  await finish(worker)
  return { directory: worker.directory }
}

/** PlaitDB's and OrbitDB's copies are written one entry at a time. The others are the same however they were filled. */
async function filled(system, count, way = /^(plaitdb|orbitdb)/.test(system) ? 'awaited' : 'batches') {
  const fill = () => (way === 'interleaved' ? interleaved(system, count) : write(system, way, count))
  return (await shared(`filled ${system} ${count} ${way}`, fill)).directory
}

async function served(system, count, way) {
  const source = await start(system, await filled(system, count, way))
  await source.step('reopen')
  return { source, address: await source.step('serve'), reader: await start(system) }
}

export async function sync(system, count, way) {
  const { source, address, reader } = await served(system, count, way)
  const ms = await reader.step('download', address, count)
  await reader.step('check', count)
  await finish(reader, source)
  return { perSecond: (count / ms) * 1000 }
}

/** The new peer's process has synced the same log twice before, into other directories, so that its code is compiled. */
export async function warmSync(system, count) {
  const { source, address, reader } = await served(system, count)
  for (let round = 0; round < 2; round++) await reader.step('rehearse', address, count, newDirectory())
  const ms = await reader.step('download', address, count)
  await reader.step('check', count)
  await finish(reader, source)
  return { perSecond: (count / ms) * 1000 }
}

/** The same sync, through a meter, and with a watch on both event loops until the last snapshot is saved. */
export async function watchedSync(system, way) {
  const { source, address, reader } = await served(system, ENTRIES, way)
  const meter = await startMeter(address.url)
  for (const worker of [source, reader]) await worker.step('watchLoop')
  await reader.step('download', { ...address, url: meter.url }, ENTRIES)
  await reader.step('close')
  const stall = Math.max(await reader.step('stall'), await source.step('stall'))
  await reader.stop()
  const disk = sizeOnDisk(reader.directory)
  const again = await start(system, reader.directory)
  await again.step('adopt', address)
  await again.step('check', ENTRIES)
  await finish(again, source)
  return { wire: meter.bytes, disk, stall, sourceDisk: sizeOnDisk(source.directory) }
}

export const payloads = () => ({
  bytes: recordsOf(ENTRIES).reduce((total, [key, value]) => total + encodeOperation('PUT', key, value).length, 0),
})

export async function latency(system, pings) {
  const [source, reader] = [await start(system), await start(system)]
  await source.step('write', 'awaited', 1)
  await reader.step('download', await source.step('serve'), 1)
  await reader.step('watch')
  const times = []
  for (let index = 1; index <= pings; index++) {
    times.push((await Promise.all([reader.arrival(), source.step('ping', index)]))[0])
  }
  await Promise.all([reader.stop(), source.stop()])
  return { ms: median(times) }
}

export async function reopen(system, way) {
  const directory = await filled(system, ENTRIES, way)
  // The first open after a fill may tidy up after it, which takes Hyperbee ten times as long.
  await shared(directory, () => reopenOnce(system, directory))
  return reopenOnce(system, directory)
}

async function reopenOnce(system, directory) {
  const worker = await start(system, directory)
  const ms = await worker.step('reopen')
  await finish(worker)
  return { ms }
}

export async function floor(count, isWriter) {
  const worker = await start('plaitdb')
  return { perSecond: (count / (await worker.step('floor', count, isWriter).finally(worker.stop))) * 1000 }
}

/** One peer writes and fills a relay, a new one syncs from that, and then the two meet with five new entries each. */
export async function scale(count) {
  const [writer, reader, relay] = [await start('plaitdb anyone'), await start('plaitdb anyone'), await startRelay()]
  const writeMs = await writer.step('write', 'inFlight', count)
  const [{ url }, address] = [relay, await writer.step('serve')]
  await writer.step('meet', url)
  const syncMs = await reader.step('download', { ...address, url }, count)
  await reader.step('hangUp', url)
  await writer.step('write', 'awaited', 5, count)
  await reader.step('write', 'awaited', 5, count + 5)
  const meter = await startMeter(address.url)
  await reader.step('meet', meter.url)
  const peaks = []
  for (const worker of [writer, reader]) {
    await worker.step('check', count + 10)
    await worker.step('close')
    peaks.push(await worker.step('peak').finally(worker.stop))
  }
  const relayPeak = relay.peakMb() * 1e6
  await relay.stop()
  const [writeRate, syncRate] = [writeMs, syncMs].map((ms) => (count / ms) * 1000)
  return { writeRate, syncRate, peak: Math.max(...peaks), relayPeak, bytes: meter.bytes, trips: meter.trips }
}

export async function lateEdit() {
  const worker = await start('plaitdb')
  return worker.step('lateEdit', ENTRIES).finally(worker.stop)
}

/** Each in a new process, as an app's start would be. */
export async function yjsDocument() {
  const run = async (directory, ...step) => {
    const worker = await start('plaitdb', directory)
    return { ...(await worker.step(...step).finally(worker.stop)), directory: worker.directory }
  }
  const { directory, text } = await shared('typed', () => run(undefined, 'typeDocument', ENTRIES))
  const [reopened, applied] = [await run(directory, 'reopenDocument'), await run(directory, 'applyState')]
  deepStrictEqual([reopened.text, applied.text], [text, text])
  return { reopen: reopened.ms, apply: applied.ms }
}
