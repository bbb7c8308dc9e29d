// The rows for erasing, compacting and `newest`. Sizes are measured in this process, since they need no clock.
import { deepStrictEqual } from 'node:assert'
import { LogRecord } from '../../dist/log/record.js'
import { MemoryStorage, PlaitDB } from '../../dist/node/index.js'
import { createRelay } from '../../dist/node/relay.js'
import { encodeStateAsUpdate } from '../../node_modules/yjs/dist/yjs.mjs'
import '../../dist/node/yjs.js'
import { seeded } from '../../test/support/random.js'
import { copyOf } from './collections.js'
import { newDirectory, sizeOnDisk, start, startMeter } from './harness.js'
import { row } from './row.js'
import { BATCH, ENTRIES, MILLION } from './workload.js'
import { type } from './yjs-steps.js'

const [KEYS, OVERWRITES, VALUE_BYTES, EDITS, NEWEST] = [1000, 100, 1000, 250_000, 100]
const FOREVER = { timeout: Infinity }

/** A writer and a relay that prune at once. */
async function withStore(storeType, work) {
  const directories = { device: newDirectory(), relay: newDirectory() }
  const relay = await createRelay({ directory: directories.relay, port: 0, pruneAfterMs: 0, rateLimit: false })
  const peer = await PlaitDB.createInstance({ directory: directories.device, peers: [relay.url], pruneAfterMs: 0 })
  const store = await peer.create('bench', storeType)
  /** What a new device transfers until it is synced, and how much of that is payloads. */
  async function download(check, options) {
    const [meter, storage] = [await startMeter(relay.url), new MemoryStorage()]
    const reader = await PlaitDB.createInstance({ storage, peers: [meter.url] })
    const copy = await reader.open(store.address, options)
    await copy.synced(FOREVER)
    const { bytes } = meter
    check(copy)
    const records = await storage.read(store.address.root, { after: 0, upTo: Infinity, maxBytes: Infinity })
    const entries = records.flatMap((record) => LogRecord.parse('\0'.repeat(32), record).entries)
    await reader.stop()
    return { bytes, payloads: entries.reduce((total, { payload }) => total + payload.length, 0) }
  }
  async function compact() {
    await store.compact()
    await store.synced(FOREVER)
    while ((await store.checkpoints.list())[0].confirmed.length < 2);
  }
  const disks = () => Object.values(directories).map(sizeOnDisk)
  return work({ store, download, compact, disks }).finally(() => Promise.all([peer.stop(), relay.close()]))
}

/** Values that do not compress. */
const valuesFrom = (random) => () => random.bytes(VALUE_BYTES)

const overwritten = () =>
  withStore('keyvalue', async ({ store, download, compact, disks }) => {
    const nextValue = valuesFrom(seeded(1))
    for (let round = 0; round <= OVERWRITES; round++)
      await Promise.all(Array.from({ length: KEYS }, (_, key) => store.put(key, nextValue())))
    await store.synced(FOREVER)
    const { all } = store
    const check = (copy) => deepStrictEqual(copy.all, all)
    const [[deviceBefore, relayBefore], before] = [disks(), await download(check)]
    await compact()
    const [[device, relay], after] = [disks(), await download(check)]
    return { deviceBefore, relayBefore, downloadBefore: before.bytes, device, relay, download: after.bytes }
  })

const typed = () =>
  withStore('yjs', async ({ store, download, compact }) => {
    await type(store, EDITS)
    await store.synced(FOREVER)
    const check = ({ doc }) => deepStrictEqual(doc.getText('text').toString(), store.doc.getText('text').toString())
    const before = await download(check)
    await compact()
    const { bytes, payloads } = await download(check)
    const state = encodeStateAsUpdate(store.doc).length
    return { before: before.bytes, bytes, payloads, headers: bytes - payloads, state }
  })

const newest = () =>
  withStore('eventlog', async ({ store, download }) => {
    const nextValue = valuesFrom(seeded(1))
    for (let done = 0; done < ENTRIES; done += BATCH)
      await Promise.all(Array.from({ length: BATCH }, () => store.add(nextValue())))
    await store.synced(FOREVER)
    const valuesOf = (log, limit) => Array.from(log.iterator({ limit }), ({ payload }) => payload.value)
    const holds = (limit) => (copy) => deepStrictEqual(valuesOf(copy, -1), valuesOf(store, limit))
    return { whole: (await download(holds(-1))).bytes, part: (await download(holds(NEWEST), { newest: NEWEST })).bytes }
  })

async function erasing() {
  const worker = await start('plaitdb pruning', await copyOf('plaitdb', MILLION))
  await worker.step('openDocuments')
  const figures = await worker.step('eraseOne', MILLION)
  await worker.step('close').finally(worker.stop)
  return figures
}

const shrinks = (what, figure, target) =>
  row(
    `compacted overwrites: ${what}`,
    'size',
    [figure, overwritten],
    'before',
    [`${figure}Before`, overwritten],
    target,
  )
const ofDocument = (what, figure, beside, other, target) =>
  row(`compacted Yjs: ${what}`, 'size', [figure, typed], beside, [other, typed], target)
const ofErasure = (what, figure, target) =>
  row(`erasing one of a million: ${what}`, 'time', [figure, erasing], undefined, undefined, target)

export const PRUNING_ROWS = [
  shrinks("the device's disk", 'device', 0.15),
  shrinks("the relay's disk", 'relay', 0.15),
  shrinks("a new device's download", 'download', 0.1),
  ofDocument('the download besides headers', 'payloads', "Yjs's own state", 'state', 2),
  ofDocument('the headers', 'headers', 'the whole download', 'bytes'),
  ofDocument('the whole download', 'bytes', 'before', 'before'),
  row('the newest 100 of 100,000: download', 'size', ['part', newest], 'all of them', ['whole', newest], 0.05),
  ofErasure('the slowest read meanwhile', 'read', 50),
  ofErasure('the slowest write meanwhile', 'write', 50),
  ofErasure('until it is pruned', 'ms'),
]
