import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { expect, test } from 'vitest'
import { runMaybeAsync } from '../../../src/base/async/maybe-async.ts'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { toBinary } from '../../../src/codec/bytes.ts'
import { seal, unseal } from '../../../src/crypto/encryption/symmetric.ts'
import { nextFlush, nextMerge } from '../../../src/database/tree/merge-policy.ts'
import { LostPage, Pages } from '../../../src/database/tree/pages.ts'
import { RunWriter } from '../../../src/database/tree/run-writer.ts'
import { EVERY_KEY, Tree } from '../../../src/database/tree/tree.ts'
import { testPages, useLimits } from '../../support/page-stores.js'
import { mutate, randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

const CIPHER = { sealUnder: (...args) => seal(systemRuntime, ...args), openUnder: unseal }
const TEXTS = { isFiltered: true, isQueried: true, write: (writer, text) => writer.binary(text), read: toBinary }

function start({ cipher, cacheBytes = 2000, preloads = false, kind = TEXTS, ...options } = {}) {
  const shared = {}
  const pages = new Pages(testPages(shared, options), { runtime: systemRuntime, cipher, cacheBytes, preloads })
  const tree = new Tree(kind)
  async function write(next) {
    const merge = next(tree)
    if (merge) tree.replace(merge.inputs, merge.areOldest, await new RunWriter(pages, merge, () => {}).write())
  }
  async function flush() {
    tree.freeze()
    for (const next of [nextFlush, nextMerge]) await write(next)
  }
  return { shared, pages, tree, write, flush }
}

function* rowsIn(tree, range, most = Infinity) {
  const rows = []
  for (const scan = tree.scan(range); rows.length < most && (scan.next() || (yield* scan.load())); )
    rows.push([scan.key, scan.value])
  return rows
}

const sorted = (map) => [...map].sort(([left], [right]) => (left < right ? -1 : 1))
const keyOf = (number) => String(number).padStart(6, '0')

test('a tree and its forks are plain sorted maps, whatever is flushed, merged or cached', async () => {
  const random = randomForTest()
  useLimits()
  let mostLevels = 0
  for (let round = 0; round < 24; round++) {
    const { tree, write, flush } = start({
      pageBytes: random.pick([1, 60, 400]),
      isSynchronous: random.chance(0.8),
      cacheBytes: random.pick([0, 2000, 1e6]),
      preloads: random.chance(0.2),
      cipher: random.pick([undefined, CIPHER]),
      kind: { ...TEXTS, isFiltered: random.chance(0.7) },
    })
    const prefix = 'p'.repeat(random.pick([0, 0, 70]))
    const someKey = () => prefix + times(1 + random.below(4), () => random.pick(['\0', 'a', 'b', '\xff'])).join('')
    const versions = [{ tree, model: new Map() }]
    const deletes = random.pick([0.1, 0.5])
    for (let step = 0; step < 150; step++) {
      const { tree: changed, model } = random.chance(0.9) ? versions[0] : random.pick(versions)
      for (let left = random.below(8); left > 0; left--) {
        const [key, value] = [someKey(), String(step).repeat(random.pick([0, 1, 1, 50]))]
        if (random.chance(deletes)) changed.delete(key, model.delete(key))
        else changed.put(key, value, value.length, model.set(key, value))
      }
      if (random.chance(0.1)) tree.freeze()
      if (random.chance(0.15)) await random.pick([flush, flush, () => write(nextFlush)])()
      if (random.chance(0.05)) versions.push({ tree: changed.fork(), model: new Map(model) })
      const read = random.pick(versions)
      const key = someKey()
      expect(await runMaybeAsync(read.tree.get(key))).toBe(read.model.get(key))
      const range = { from: random.pick(['', someKey()]), to: random.pick([undefined, someKey()]) }
      const rows = sorted(read.model).filter(([key]) => key >= range.from && !(key >= range.to))
      const [isBackward, most] = [random.chance(0.5), random.pick([1, 3, Infinity])]
      const expected = (isBackward ? rows.reverse() : rows).slice(0, most)
      expect(await runMaybeAsync(rowsIn(read.tree, { ...range, isBackward }, most))).toEqual(expected)
    }
    mostLevels = Math.max(mostLevels, ...tree.runs.map(({ info }) => info.levels.length))
  }
  expect(mostLevels).toBeGreaterThan(3)
})

test('a thousand flushes leave few runs, write each row a few times, and seldom read a leaf for an absent key', async () => {
  useLimits({ smallRunBytes: 0 })
  const calls = { read: 0, written: 0 }
  const onCall = (name, _run, _first, pages) => {
    if (name === 'read') calls.read++
    if (name === 'write') for (const { length } of pages) calls.written += length
  }
  const { tree, flush } = start({ pageBytes: 2000, cacheBytes: 150_000, onCall })
  for (let count = 0; count < 20_000; count++) {
    tree.put(keyOf((count * 7919) % 20_000), 'x'.repeat(40), 40)
    if (count % 20 === 19) await flush()
    if (count % 1000 === 0) expect(tree.runs.length).toBeLessThan(18)
  }
  expect(calls.written).toBeLessThan(8 * tree.runs.reduce((total, { info }) => total + info.bytes, 0))
  calls.read = 0
  for (let count = 0; count < 2000; count++) expect(runMaybeAsync(tree.get(`${keyOf(count * 10)}x`))).toBeUndefined()
  expect(calls.read).toBeLessThan(300)
  expect(runMaybeAsync(tree.estimate({ from: keyOf(5000), to: keyOf(7000) })) / 2000).toBeCloseTo(1, 0.7)
})

test.each([false, true])('taking rows from one end does not pass the same tombstones again: %s', async (isBackward) => {
  let reads = 0
  const { tree, flush } = start({ cacheBytes: 0, onCall: (name) => name === 'read' && reads++ })
  for (let count = 0; count < 2000; count++) tree.put(keyOf(count), 'x'.repeat(40), 40)
  await flush()
  reads = 0
  for (let count = 0; count < 2000; count++) {
    const [[key]] = runMaybeAsync(rowsIn(tree, { ...EVERY_KEY, isBackward }, 1))
    expect(key).toBe(keyOf(isBackward ? 1999 - count : count))
    tree.delete(key)
  }
  expect(reads).toBeLessThan(2000 * 20)
  await flush()
  expect(tree.layers).toEqual([])
})

test.each([undefined, CIPHER])('a page that is changed, or is in the place of another, is noticed', async (cipher) => {
  const random = randomForTest()
  const { shared, tree, flush } = start({ cipher, cacheBytes: 0 })
  for (let count = 0; count < 100; count++) tree.put(keyOf(count), 'secret', 6)
  await flush()
  const [stored] = shared.runs.values()
  expect(Buffer.concat(stored).includes('secret')).toBe(!cipher)
  for (let round = 0; round < 300; round++) {
    const at = random.below(tree.runs[0].info.levels[0])
    const sound = stored[at]
    stored[at] = random.chance(0.2) ? random.pick(stored) : mutate(random, sound)
    if (Buffer.compare(stored[at], sound)) expect(() => runMaybeAsync(rowsIn(tree, EVERY_KEY))).toThrow(LostPage)
    stored[at] = sound
  }
})

test('a page with a right checksum and any content gives rows or a clear error', async () => {
  const random = randomForTest()
  const { shared, pages, tree, flush } = start({ pageBytes: 60, cacheBytes: 0 })
  for (let count = 0; count < 100; count++) tree.put(keyOf(count), 'value', 5)
  await flush()
  const [[stored], [run]] = [shared.runs.values(), tree.runs]
  let refused = 0
  for (let round = 0; round < 2000; round++) {
    const at = random.below(stored.length)
    const sound = stored[at]
    stored[at] = pages.wrap(run.info.secret, at, mutate(random, runMaybeAsync(run.load(at)).bytes))
    try {
      runMaybeAsync(rowsIn(tree, { from: keyOf(random.below(100)), isBackward: random.chance(0.5) }))
      runMaybeAsync(tree.get(keyOf(random.below(100))))
    } catch (error) {
      expect(error instanceof LostPage || error.code === 'MALFORMED', error.stack).toBe(true)
      refused++
    }
    stored[at] = sound
  }
  expect(refused).toBeGreaterThan(200)
})

test('a cache that never fills lets go of the pages of runs that were merged away', async () => {
  setFlagsFromString('--expose-gc')
  const { pages, tree, flush } = start({ cacheBytes: 1e9 })
  const seen = []
  for (let round = 0; round < 40; round++) {
    for (let at = 0; at < 50; at++) tree.put(keyOf(at), String(round), 2)
    await flush()
    for (const run of tree.runs) for (const page of run.cached.values()) seen.push(new WeakRef(page))
    pages.keepOnly(new Set(tree.runs.map(({ info }) => info.id)))
  }
  await new Promise(setImmediate)
  runInNewContext('gc')()
  const cached = tree.runs.reduce((total, run) => total + run.cached.size, 0)
  expect(seen.length).toBeGreaterThan(10 * cached)
  expect(new Set(seen.flatMap((page) => page.deref() ?? [])).size).toBe(cached)
})

test('going round a few more pages than the cache holds reads only a part of them again', async () => {
  let reads = 0
  const onCall = (name) => name === 'read' && reads++
  const { tree, flush } = start({ cacheBytes: 900 * 1400, pageBytes: 1000, onCall })
  for (let at = 0; at < 1000; at++) tree.put(keyOf(at), 'v'.repeat(1000), 1000)
  await flush()
  for (let round = 0; round < 4; round++) {
    reads = 0
    for (let at = 0; at < 1000; at++) runMaybeAsync(tree.get(keyOf(at)))
  }
  expect(reads).toBeGreaterThan(100)
  expect(reads).toBeLessThan(400)
})

test('a small value that was looked up does not share its page', async () => {
  const { tree, flush } = start({ cacheBytes: 1e6, kind: { ...TEXTS, read: (bytes) => bytes }, pageBytes: 8000 })
  for (let at = 0; at < 1000; at++) tree.put(keyOf(at), 'value', 5)
  await flush()
  const value = runMaybeAsync(tree.get(keyOf(7)))
  expect(toBinary(value)).toBe('value')
  expect(value.buffer).not.toBe(tree.runs[0].cached.get(0).bytes.buffer)
})
