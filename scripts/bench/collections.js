// The measures on a collection with two indexes. They share its fills, and those that write do so in a copy.
import { deepStrictEqual, ok } from 'node:assert'
import { cpSync } from 'node:fs'
import { newDirectory, sizeOnDisk, start } from './harness.js'
import { finish, shared } from './measures.js'
import { BATCH, ENTRIES, median, spread, TEN_MILLION } from './workload.js'

const OPENS = 9
const VOIDS = 5
const SINGLE_WRITES = ENTRIES / 5
/** The documents that each killed process writes first. They differ, so that no kill always follows a flush. */
const KILLS = { awaited: [700, 1900, 3100], batches: [13 * BATCH, 29 * BATCH, 47 * BATCH] }

const flagsFor = (count) => (count === TEN_MILLION ? ['--max-old-space-size=512'] : [])

async function opened(system, directory, flags) {
  const worker = await start(system, directory, flags)
  await worker.step('openDocuments')
  return worker
}

/** Gives the time that closing took, and the peak memory of the process. */
async function closed(worker) {
  const closeMs = await worker.step('closeDocuments')
  return { closeMs, peak: await worker.step('peak').finally(worker.stop) }
}

/** The time includes a query on each index and the closing, so that work which is put off counts. */
async function fill(system, count, way = 'batches') {
  const worker = await opened(system, newDirectory(), flagsFor(count))
  const { directory } = worker
  const { ms, past } = await worker.step('load', way, count)
  const indexMs = await worker.step('useIndexes')
  const { closeMs, peak } = await closed(worker)
  const disk = sizeOnDisk(directory)
  const checker = await opened(system, directory, flagsFor(count))
  await checker.step('checkDocuments', count)
  await finish(checker)
  return { ms: ms + indexMs + closeMs, peak, disk, directory, past }
}

export const filled = (system, count, way = 'batches') =>
  shared(`documents of ${system} ${count} ${way}`, () => fill(system, count, way))

const reported = new Set()

/** The first run gives the figures of the shared fill, and each later one makes its own. */
export function load(system, count) {
  const isFirst = !reported.has(`${system} ${count}`)
  reported.add(`${system} ${count}`)
  return (isFirst ? filled : fill)(system, count)
}

export async function copyOf(system, count) {
  const copy = newDirectory()
  cpSync((await filled(system, count)).directory, copy, { recursive: true })
  return copy
}

async function openedFill(system, count, way) {
  return opened(system, (await filled(system, count, way)).directory, flagsFor(count))
}

async function openedCopy(system, count) {
  const worker = await opened(system, await copyOf(system, count))
  await worker.step('useIndexes')
  return worker
}

export async function documents(system, count) {
  const worker = await openedCopy(system, count)
  const ms = {}
  if (count === ENTRIES) {
    for (const kind of ['one', 'many', 'page', 'scan']) ms[kind] = await worker.step('query', kind, count)
  }
  if (system === 'plaitdb') {
    for (const step of ['finds', 'updates']) ms[step] = await worker.step(step, count)
    for (const kind of ['equality', 'range']) ms[kind] = await worker.step('updatesBeside', kind, 1000)
    ms.alone = await worker.step('updatesBeside', 'none', 0)
  }
  await finish(worker)
  return ms
}

export async function openAndFind(system, count) {
  const { directory } = await filled(system, count)
  const times = []
  while (times.length < OPENS) {
    const worker = await start(system, directory, flagsFor(count))
    times.push(await worker.step('reopenDocuments', count))
    await finish(worker)
  }
  return { ms: median(times) }
}

/** Each open is the first after a kill, and must find all that the killed process had acknowledged. */
export async function openAfterKill(system, way) {
  const directory = await copyOf(system, ENTRIES)
  const times = []
  let count = ENTRIES
  for (const written of KILLS[way]) {
    const writer = await opened(system, directory)
    await writer.step('keepWriting', way, written, count)
    await writer.kill()
    const acknowledged = count + written
    const reader = await start(system, directory)
    times.push(await reader.step('reopenDocuments', acknowledged))
    count = await reader.step('countDocuments')
    ok(count >= acknowledged)
    await reader.step('checkDocuments', count)
    await finish(reader)
  }
  return { ms: median(times) }
}

/** The second pass over the same names. */
export async function warmFind(system, count) {
  const worker = await openedFill(system, count)
  await worker.step('query', 'one', count, 2001)
  const ms = await worker.step('query', 'one', count, 2001)
  await finish(worker)
  return { ms }
}

/** The two queries that read many documents get fewer rounds than usual. */
export async function largeQueries(count) {
  const worker = await openedFill('plaitdb', count)
  const ms = {}
  for (const [kind, ...rounds] of [['one'], ['page'], ['many', 3], ['scan', 1]]) {
    ms[kind] = await worker.step('query', kind, count, ...rounds)
  }
  return { ...ms, ...(await closed(worker)) }
}

export async function readAll(count) {
  const worker = await openedFill('plaitdb', count)
  await worker.step('readAll', count)
  return closed(worker)
}

export async function queryPast(count) {
  const worker = await openedFill('plaitdb', count)
  await worker.step('queryPast', (await filled('plaitdb', count)).past, count)
  return closed(worker)
}

export async function serveDocuments(count, way) {
  const source = await openedFill('plaitdb', count, way)
  return { source, address: await source.step('serve') }
}

export async function firstSync(count, way) {
  const { source, address } = await serveDocuments(count, way)
  const reader = await start('plaitdb', newDirectory(), flagsFor(count))
  const ms = await reader.step('downloadDocuments', address, count)
  const indexMs = await reader.step('useIndexes')
  await reader.step('checkDocuments', count)
  const [{ peak }, { peak: sourcePeak }] = [await closed(reader), await closed(source)]
  return { ms, indexMs, peak, sourcePeak, disk: sizeOnDisk(reader.directory) }
}

export async function singleWrites() {
  const worker = await openedCopy('plaitdb', ENTRIES)
  const { ms: insertMs } = await worker.step('load', 'awaited', SINGLE_WRITES, ENTRIES)
  await worker.step('checkDocuments', ENTRIES + SINGLE_WRITES)
  const updateMs = await worker.step('allUpdates', SINGLE_WRITES, ENTRIES)
  await finish(worker)
  return { inserts: (SINGLE_WRITES / insertMs) * 1000, updates: (SINGLE_WRITES / updateMs) * 1000 }
}

/** A writer's edit reaches a third peer but not the owner, who revokes the writer. The third peer is timed. */
export async function voiding(count) {
  const [owner, writer, holder] = [await openedCopy('plaitdb', count), await start('plaitdb'), await start('plaitdb')]
  const address = await owner.step('serve')
  for (const worker of [writer, holder]) {
    await worker.step('downloadDocuments', address, count)
    await worker.step('hangUp', address.url)
    await worker.step('useIndexes')
  }
  const [id, { url: holderUrl }] = [await writer.step('identify'), await holder.step('serve')]
  const times = []
  for (let round = 0; round < VOIDS; round++) {
    await owner.step('grant', id)
    await writer.step('meet', address.url)
    await writer.step('rename', spread(round, count))
    await writer.step('meet', holderUrl)
    await owner.step('revoke', id)
    times.push(await holder.step('voidRename', address.url, spread(round, count)))
  }
  await finish(writer, holder, owner)
  return { ms: median(times) }
}

export async function wideDocument(width) {
  const worker = await openedCopy('plaitdb', BATCH)
  const ms = {}
  for (const operator of ['$set', '$push', '$addToSet']) ms[operator] = await worker.step('grow', operator, width)
  await finish(worker)
  return ms
}

async function heapOfEmptied(count) {
  const deleter = await openedCopy('plaitdb', count)
  await deleter.step('deleteDocuments', count)
  await finish(deleter)
  const worker = await opened('plaitdb', deleter.directory, ['--expose-gc'])
  deepStrictEqual(await worker.step('countDocuments'), 0)
  const bytes = await worker.step('heap')
  await finish(worker)
  return bytes
}

/** The difference between two sizes leaves out what any open database takes. */
export async function deletedDocuments() {
  return { bytesEach: ((await heapOfEmptied(ENTRIES)) - (await heapOfEmptied(BATCH))) / (ENTRIES - BATCH) }
}
