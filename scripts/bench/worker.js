// One system in a process of its own. Each step answers with what it measured.
import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { documentSteps } from './document-steps.js'
import { editSteps } from './edit-steps.js'
import { fileSteps } from './file-steps.js'
import { floorSteps } from './floor-steps.js'
import { interleave } from './interleaving.js'
import { loadSteps } from './load-steps.js'
import { searchSteps } from './search-steps.js'
import { BATCH, docOf, keyOf, recordOf, recordsOf, uuidDocOf } from './workload.js'
import { yjsSteps } from './yjs-steps.js'

const [name, directory] = process.argv.slice(2)
const [system, variant] = name.split(' ')
const { open, openDocuments, openFiles, openSearch } = await import(`./systems/${system}.js`)
/** The same clock in every process of a machine. */
const nowMs = () => Number(process.hrtime.bigint()) / 1e6
let store
let longestStallMs = 0

async function timed(work) {
  const start = nowMs()
  await work()
  return nowMs() - start
}

/** What the steps on a collection share. */
const documents = {
  directory,
  timed,
  docOf: variant === 'uuid' ? uuidDocOf : docOf,
  get store() {
    return store
  },
  async open(address) {
    store = await openDocuments(directory, address, variant)
  },
}

/** Each takes a thousand records. */
const WAYS = {
  async awaited(records) {
    for (const [key, value] of records) await store.put(key, value)
  },
  batches: (records) => store.batch(records),
  inFlight: (records) => Promise.all(records.map(([key, value]) => store.put(key, value))),
  overwrites: (records) => WAYS.awaited(records.map(([, value], at) => [keyOf(at % 100), value])),
}

const STEPS = {
  /** The records are made while the clock stands, and a million in rounds, so that they hardly count as memory. */
  async write(way, count, first = 0) {
    store ??= await open(directory, undefined, variant)
    let ms = 0
    const round = count > 100 * BATCH ? 10 * BATCH : count
    for (let done = 0; done < count; done += round) {
      const records = recordsOf(Math.min(round, count - done), first + done)
      ms += await timed(async () => {
        for (let start = 0; start < records.length; start += BATCH) await WAYS[way](records.slice(start, start + BATCH))
      })
    }
    return ms
  },
  async interleave(count) {
    store = await open(directory, undefined, variant)
    await interleave(store, count)
  },
  reopen: () =>
    timed(async () => {
      store = await open(directory, undefined, variant)
      deepStrictEqual((await (store.readOne?.() ?? store.get(keyOf(7)))).city, 'Lisbon')
    }),
  /** Opens a store that an earlier process has downloaded. */
  async adopt(address) {
    store = await open(directory, { ...address, url: undefined }, variant)
  },
  download: (address, count) =>
    timed(async () => {
      store = await open(directory, address, variant)
      await store.download(count)
    }),
  async rehearse(address, count, elsewhere) {
    const copy = await open(elsewhere, address, variant)
    await copy.download(count)
    await copy.close()
  },
  /** `first` is the number of the record that the first key must hold. */
  async check(count, first = 0) {
    for (let index = 0; index < count; index++) deepStrictEqual(await store.get(keyOf(index)), recordOf(first + index))
  },
  serve: () => store.serve(),
  meet: (url) => timed(() => store.meet(url)),
  hangUp: (url) => store.peer.hangUp(url),
  watch: () => void store.watch(({ sentMs }) => process.send({ latencyMs: nowMs() - sentMs })),
  ping: (index) => store.put(keyOf(index), { ...recordOf(index), sentMs: nowMs() }).then(() => {}),
  close: () => store.close(),
  /** A timer that is due every millisecond shows how long the event loop is held. */
  watchLoop() {
    let last = nowMs()
    setInterval(() => {
      longestStallMs = Math.max(longestStallMs, nowMs() - last)
      last = nowMs()
    }, 1)
  },
  stall: () => new Promise((resolve) => setTimeout(() => resolve(longestStallMs), 2)),
  /** `maxRSS` would not do, since a process inherits it from the one that started it. */
  peak: () => readFileSync('/proc/self/status', 'utf8').match(/VmHWM:\s*(\d+)/)[1] * 1024,
  /** Needs `--expose-gc`. Buffers are freed by the collection after the one that finds them dead. */
  heap() {
    gc()
    gc()
    const { heapUsed, arrayBuffers } = process.memoryUsage()
    return heapUsed + arrayBuffers
  },
  ...documentSteps(documents),
  ...searchSteps(directory, openSearch, timed),
  ...editSteps(documents),
  ...loadSteps(documents),
  ...fileSteps(openFiles, directory, timed, nowMs),
  ...floorSteps(directory, timed),
  ...yjsSteps(directory),
}

process.on('message', async ([step, ...args]) => process.send({ result: await STEPS[step](...args) }))
process.on('disconnect', () => process.exit())
process.send({ result: 'ready' })
