// One system in a process of its own. Each step answers with what it measured.
import { deepStrictEqual } from 'node:assert'
import { documentSteps } from './document-steps.js'
import { batchesOf, keyOf, recordOf, recordsOf } from './workload.js'
import { yjsSteps } from './yjs-steps.js'

const [system, directory] = process.argv.slice(2)
const { open, openDocuments } = await import(`./systems/${system}.js`)
/** The same clock in every process of a machine. */
const nowMs = () => Number(process.hrtime.bigint()) / 1e6
let store

async function timed(work) {
  const start = nowMs()
  await work()
  return nowMs() - start
}

const WAYS = {
  async awaited(records) {
    for (const [key, value] of records) await store.put(key, value)
  },
  async batches(records) {
    for (const batch of batchesOf(records)) await store.batch(batch)
  },
  async inFlight(records) {
    for (const batch of batchesOf(records)) await Promise.all(batch.map(([key, value]) => store.put(key, value)))
  },
}

const STEPS = {
  async write(way, count) {
    const records = recordsOf(count)
    store = await open(directory)
    return timed(() => WAYS[way](records))
  },
  reopen: () =>
    timed(async () => {
      store = await open(directory)
      deepStrictEqual((await store.get(keyOf(7))).name, 'user 7')
    }),
  download: (address) =>
    timed(async () => {
      store = await open(directory, address)
      await store.download()
    }),
  async check(count) {
    for (let index = 0; index < count; index++) deepStrictEqual(await store.get(keyOf(index)), recordOf(index))
  },
  serve: () => store.serve(),
  watch: () => void store.watch(({ sentMs }) => process.send({ latencyMs: nowMs() - sentMs })),
  ping: (index) => store.put(keyOf(index), { ...recordOf(index), sentMs: nowMs() }).then(() => {}),
  close: () => store.close(),
  ...documentSteps(openDocuments, directory),
  ...yjsSteps(directory),
}

process.on('message', async ([step, ...args]) => process.send({ result: await STEPS[step](...args) }))
process.on('disconnect', () => process.exit())
process.send({ result: 'ready' })
