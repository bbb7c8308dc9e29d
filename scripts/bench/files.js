// The measures of files. Each is one run, in new processes.
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { connect, createServer } from 'node:net'
import { setTimeout as delay } from 'node:timers/promises'
import { startRelay } from '../load/servers.js'
import { sizeOnDisk, start } from './harness.js'
import { median } from './workload.js'

const LARGE = 2e9
const flow = (ms) => (LARGE / ms) * 1000

/** Gives the peak of its memory and the size of its directory, which it then removes. */
async function finish(worker) {
  await worker.step('closeFiles')
  const peak = await worker.step('peak').finally(worker.stop)
  const disk = sizeOnDisk(worker.directory)
  rmSync(worker.directory, { recursive: true })
  return { peak, disk }
}

/** One file goes from a device to a relay, and then from there to a new device. Hyperblobs has one such hop. */
export async function largeFile(system) {
  const [author, reader] = [await start(system), await start(system)]
  await author.step('openFiles')
  const { ref, ms } = await author.step('putFiles', LARGE)
  const relay = system === 'plaitdb' && (await startRelay())
  const uploadMs = relay && (await author.step('uploadFiles', relay.url))
  const address = { ...(await author.step('serveFiles')), ...(relay && { url: relay.url }) }
  const sender = relay && (await finish(author))
  const fetchMs = await reader.step('fetchFile', address, ref)
  await reader.step('checkFile', ref, LARGE)
  const [sent, fetched] = [sender || (await finish(author)), await finish(reader)]
  const relayPeak = relay && relay.peakMb() * 1e6
  if (relay) await relay.stop()
  return {
    put: flow(ms),
    upload: flow(uploadMs || fetchMs),
    fetch: flow(fetchMs),
    authorPeak: sent.peak,
    readerPeak: fetched.peak,
    relayPeak,
    disk: Math.max(sent.disk, fetched.disk),
    size: LARGE,
  }
}

/** Forwards to `url` at a fixed rate in each direction, behind a buffer without a limit, as the worst of routers has. */
async function startSlowLink(url, bytesPerSecond) {
  const server = createServer((near) => {
    const far = connect(Number(new URL(url).port), '127.0.0.1')
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      let [freeAt, passed] = [0, Promise.resolve()]
      from
        .setNoDelay(true)
        .on('error', () => {})
        .on('close', () => to.destroy())
      from.on('data', (bytes) => {
        freeAt = Math.max(freeAt, performance.now()) + (bytes.length / bytesPerSecond) * 1000
        const dueAt = freeAt
        passed = passed.then(() => delay(dueAt - performance.now())).then(() => to.write(bytes))
      })
    }
  })
  await once(server.listen(0, '127.0.0.1').unref(), 'listening')
  return url.replace(/\d+$/, server.address().port)
}

/** The author's link is the slow one. It edits all through the upload, a quarter of a second after each arrival. */
export async function editDuringUpload() {
  const [author, reader, relay] = [await start('plaitdb'), await start('plaitdb'), await startRelay()]
  await author.step('openFiles')
  await author.step('connectFiles', await startSlowLink(relay.url, 1e6))
  await reader.step('openFiles', { ...(await author.step('serveFiles')), url: relay.url })
  await reader.step('watchEdits')
  await author.step('putFiles', 100e6)
  const [times, startedAt] = [[], performance.now()]
  for (let isUploading = true; isUploading; await delay(250)) {
    const [ms, goesOn] = await Promise.all([reader.arrival(), author.step('edit')])
    times.push(ms)
    isUploading = goesOn
  }
  const upload = (100e6 / (performance.now() - startedAt)) * 1000
  await Promise.all([finish(author), finish(reader), relay.stop()])
  return { longest: Math.max(...times), median: median(times), upload, link: 1e6 }
}

const [MANY, SMALL] = [10_000, 50_000]

async function withFiles(count) {
  const worker = await start('plaitdb')
  await worker.step('openFiles')
  await worker.step('edit')
  await worker.step('putFiles', SMALL, count)
  await worker.step('closeFiles').then(worker.stop)
  return worker.directory
}

/** Starts a peer, opens a private store and reads a value, by turns with and without 10,000 small files. */
export async function reopenWithFiles() {
  const directories = [await withFiles(MANY), await withFiles(0)]
  const times = [[], []]
  for (let run = 0; run < 30; run++) {
    const worker = await start('plaitdb private', directories[run % 2])
    times[run % 2].push(await worker.step('reopen'))
    await worker.step('close').then(worker.stop)
  }
  return { ms: median(times[0]), withoutMs: median(times[1]), disk: sizeOnDisk(directories[0]), size: MANY * SMALL }
}
