// Whatever the order of delivery, and whatever restarts and snapshots come between, a store equals a plain replay.
import fc from 'fast-check'
import { expect, test } from 'vitest'
import { hashToCid } from '../../../src/codec/cid.ts'
import { Identity, MemoryStorage, PlaitDB } from '../../../src/index.ts'
import { encodePack } from '../../../src/log/format/pack.ts'
import { encodeOperation } from '../../../src/stores/operation.ts'
import { entryBy, logOf, signedBy } from '../../support/forge.js'
import { EMPTY, rawClient } from '../../support/network/wire.js'
import { holds } from '../../support/property.js'
import { seeded } from '../../support/random.js'
import { ANYONE, collect, times, valuesOf } from '../../support/world.js'

const writers = times(3, (index) => Identity.fromSeed(new Uint8Array(32).fill(index)))
const inLogOrder = (a, b) => a.time - b.time || a.depth - b.depth || (a.hash < b.hash ? -1 : 1)

function keyedOperation(random) {
  const key = () => random.pick(['a', 'b', 'c', 'é', 'aa'])
  const value = () => ({ n: random.below(1000) })
  return random.pick([
    () => ['PUT', key(), value()],
    () => ['DEL', key(), null],
    () => ['PUTALL', null, { [key()]: value(), [key()]: value() }],
  ])()
}

function replayKeyed(operations) {
  const state = {}
  for (const { op, key, value } of operations) {
    if (op === 'DEL') delete state[key]
    else Object.assign(state, op === 'PUT' ? { [key]: value } : value)
  }
  return Object.entries(state).sort()
}

function replayList(operations) {
  const removed = operations.filter(({ op }) => op === 'DEL').map(({ value }) => value)
  return operations.filter(({ op, cid }) => op === 'ADD' && !removed.includes(cid)).map(({ value }) => value)
}

const TYPES = {
  keyvalue: { make: keyedOperation, replay: replayKeyed, read: (store) => Object.entries(store.all) },
  docstore: {
    make: keyedOperation,
    replay: (all) => replayKeyed(all).map(([, doc]) => doc),
    read: (store) => store.get(''),
  },
  eventlog: { make: (random) => ['ADD', null, random.below(1e6)], replay: replayList, read: valuesOf },
  feed: {
    make: (random, earlier) =>
      earlier.length > 0 && random.chance(0.4)
        ? ['DEL', null, random.pick(earlier).cid]
        : ['ADD', null, random.below(1e6)],
    replay: replayList,
    read: valuesOf,
  },
  counter: {
    make: (random) => ['COUNTER', null, random.pick([2 ** 60, -(2 ** 60), 0.125, 1, -3])],
    replay: (operations) => Number(operations.reduce((sum, { value }) => sum + BigInt(value * 8), 0n)) / 8,
    read: (store) => store.value,
  },
}

async function randomHistory(random, log, make, count) {
  const entries = []
  while (entries.length < count) {
    const writer = random.pick(writers)
    const parents = [...new Set(times(random.below(3), () => random.pick(entries.slice(-8))))].filter(Boolean)
    const [op, key, value] = make(random, entries)
    const fields = {
      time: Math.max(random.below(20), ...parents.map(({ time }) => time)),
      nonce: `${1e7 + entries.length}`,
    }
    const entry = await signedBy(writer, entryBy(writer, log, parents, encodeOperation(op, key, value), fields))
    entries.push({ ...entry, op, key, value, cid: hashToCid(entry.hash) })
  }
  return entries
}

test.each(Object.keys(TYPES))('%s', (type) => {
  const { make, replay, read } = TYPES[type]
  const check = async (seed, count) => {
    const random = seeded(seed)
    const storage = new MemoryStorage()
    const peer = await PlaitDB.createInstance({ storage })
    try {
      let store = await peer[type]('model', ANYONE)
      const client = await rawClient((await peer.listen()).url)
      await client.open(logOf(store))
      const entries = await randomHistory(random, logOf(store), make, count)
      const delivered = new Map()
      while (delivered.size < count) {
        const pack = new Set()
        for (let left = 1 + random.below(12); left > 0; left--) {
          const ready = entries.filter(
            ({ hash, parents }) => !delivered.has(hash) && parents.every((parent) => delivered.has(parent)),
          )
          const entry = random.pick(random.chance(0.1) && pack.size === 0 ? [...delivered.values()] : ready)
          if (entry) delivered.set(entry.hash, entry) && pack.add(entry)
        }
        if (pack.size > 0) expect(await client.push(encodePack([...pack]))).toBe('stored')
        if (random.chance(0.25)) {
          await store.close()
          if (random.chance(0.2)) await storage.cache.del(store.address.root)
          store = await peer[type]('model', ANYONE)
          client.send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY })
        }
        if (random.chance(0.5)) expect(read(store)).toEqual(replay([...delivered.values()].sort(inLogOrder)))
      }
      const ordered = entries.toSorted(inLogOrder)
      expect(read(store)).toEqual(replay(ordered))
      expect((await collect(store.history())).map(({ hash }) => hash)).toEqual(ordered.map(({ cid }) => cid).reverse())

      const head = random.pick(entries)
      const past = new Set([head.hash])
      for (const { hash, parents } of entries.toReversed())
        if (past.has(hash)) for (const parent of parents) past.add(parent)
      expect(read(await store.at(head.cid))).toEqual(replay(ordered.filter(({ hash }) => past.has(hash))))
    } finally {
      await peer.stop()
    }
  }
  return holds([fc.integer(), fc.integer({ min: 1, max: 250 })], check, 30)
})
