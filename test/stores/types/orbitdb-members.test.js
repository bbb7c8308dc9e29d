import { describe, expect, test } from 'vitest'
import { KeyValueStore, MemoryStorage, PlaitDB, Store } from '../../../src/index.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { recordWarnings } from '../../support/warnings.js'
import { connectDirectly, directory, failure, record, startPeer, times, valuesOf } from '../../support/world.js'

async function logOf(values, options, peer) {
  const log = await (peer ?? (await startPeer())).eventlog('log', options)
  for (const value of values) await log.add(value)
  return log
}

test('dbname is the name', async () => {
  expect((await logOf([])).dbname).toBe('log')
})

test('options has the meta of a store that was opened by address, and no password', async () => {
  const peer = await startPeer()
  const made = await logOf([], { meta: { a: 1 }, password: 'correct horse' }, peer)
  expect(made.options).not.toHaveProperty('password')
  await made.close()
  expect((await peer.open(made.address)).options.meta).toEqual({ a: 1 })
})

test('index has the shape that each type has in OrbitDB', async () => {
  const peer = await startPeer()
  const [keys, docs, feed, log, counter] = await Promise.all(
    ['keyvalue', 'docstore', 'feed', 'eventlog', 'counter'].map((type) => peer.create(type, type)),
  )
  const [hash] = await Promise.all([
    feed.add('a'),
    keys.put('a', 1),
    docs.put({ _id: 'a' }),
    log.add('a'),
    counter.inc(3),
  ])
  expect(keys.index).toEqual({ a: 1 })
  expect(docs.index).toEqual({ a: { payload: { op: 'PUT', key: 'a', value: { _id: 'a' } } } })
  expect(feed.index).toEqual({ [hash]: feed.get(hash) })
  expect(log.index).toMatchObject({ length: 1, values: [{ payload: { value: 'a' } }] })
  expect(counter.index).toEqual({ value: 3 })
})

describe.each(['dbname', 'options', 'index', 'replicationStatus'])("a subclass's own %s", (name) => {
  async function open(kind, type) {
    PlaitDB.addDatabaseType(`${kind} ${name}`, type)
    return (await startPeer()).create('own', `${kind} ${name}`)
  }

  test('can be assigned', async () => {
    class Assigning extends KeyValueStore {
      constructor(context) {
        super(context)
        this[name] = 'own'
      }
    }
    expect((await open('assigned', Assigning))[name]).toBe('own')
  })

  test('can be a method', async () => {
    class WithMethod extends KeyValueStore {
      [name]() {
        return 'own'
      }
    }
    expect((await open('method', WithMethod))[name]()).toBe('own')
  })
})

test('a subclass can make its index on first use', async () => {
  PlaitDB.addDatabaseType('lazy', class extends KeyValueStore {})
  const store = await (await startPeer()).create('own', 'lazy')
  store.index ??= 'own'
  expect(store.index).toBe('own')
})

test('replicationStatus follows the entries as they come, and is reset by a close', async () => {
  const [ann, bob] = [await startPeer(), await startPeer()]
  const source = await logOf([1, 2, 3], { write: [ann.identity.id] }, ann)
  const copy = await logOf([], { write: [ann.identity.id] }, bob)
  const status = copy.replicationStatus
  const seen = []
  copy.events.on('replicate.progress', () => seen.push(`${status.progress}/${status.max}`))
  await connectDirectly(ann, bob)
  await copy.synced()
  expect(seen).toEqual(['1/3', '2/3', '3/3'])
  expect({ ...source.replicationStatus }).toEqual({ progress: 3, max: 3 })
  await copy.close()
  expect({ ...status }).toEqual({ progress: 0, max: 0 })
})

test('an iterator with a limit below -1 gives all', async () => {
  expect(valuesOf(await logOf([1, 2, 3]), { limit: -300 })).toEqual([1, 2, 3])
})

test('maxHistory is the amount of a load that is given none', async () => {
  const log = await logOf([1, 2, 3], { maxHistory: 2 })
  await log.load({ fetchEntryTimeout: 1000 })
  expect(valuesOf(log)).toEqual([2, 3])
})

describe('snapshots', () => {
  test('saveSnapshot spares the next open its replay', async () => {
    let applied = 0
    const view = { apply: () => applied++, save: () => Uint8Array.of(1), restore() {} }
    class Counting extends Store {
      createView = () => ({ ...view })
      tick = () => this.write('TICK', null, null)
    }
    PlaitDB.addDatabaseType('counting', Counting)
    const peer = await startPeer()
    const store = await peer.create('ticks', 'counting')
    await Promise.all(times(3, store.tick))
    expect(await store.saveSnapshot()).toEqual([{ hash: await store.getHeadHash(), size: expect.any(Number) }])
    await store.close()
    applied = 0
    await peer.open(store.address)
    expect(applied).toBe(0)
  })

  test.each([
    [[], {}],
    [[], { private: true }],
    [[1, 2], {}],
    [[1, 2], { private: true }],
  ])('loadFromSnapshot gives %j and the later entries: %o', async (values, options) => {
    const peer = await startPeer({ directory: directory() })
    const errors = record(peer.events, 'error')
    const made = await logOf(values, options, peer)
    await made.saveSnapshot()
    await made.add('later')
    await made.close()
    const log = await peer.open(made.address)
    const ready = record(log.events, 'ready')
    expect(valuesOf(await log.loadFromSnapshot())).toEqual([...values, 'later'])
    expect(ready).toHaveLength(1)
    expect(errors).toEqual([])
  })

  test('loadFromSnapshot rejects without one', async () => {
    const log = await logOf([1])
    expect((await failure(log.loadFromSnapshot())).message).toContain(`Snapshot for ${log.id} not found!`)
  })

  test('saveSnapshot rejects if the cache fails', async () => {
    const cache = { ...new MemoryStorage().cache, set: () => Promise.reject(new Error('full')) }
    const log = await logOf([1], {}, await startPeer({ cache }))
    expect((await failure(log.saveSnapshot())).code).toBe('STORAGE_FAILED')
  })

  test('saveSnapshot rejects for a view that cannot be saved', async () => {
    PlaitDB.addDatabaseType('unsaved', class extends Store {})
    expect((await failure((await (await startPeer()).create('a', 'unsaved')).saveSnapshot())).code).toBe('UNSUPPORTED')
  })

  test('saveSnapshot takes in the edits of a Yjs store that were not stored yet', async () => {
    const store = await openDocument(await startPeer(), 'text')
    const empty = await store.getHeadHash()
    store.doc.getText().insert(0, 'typed')
    expect((await store.saveSnapshot())[0].hash).not.toBe(empty)
  })
})

describe('an address without prefix or name', () => {
  test.each(['CID/log', '/CID/log', 'plaitdb/CID/log', 'CID', '/plaitdb/CID', '/plaitdb/CID/'])(
    'opens its store from a peer: %s',
    async (form) => {
      const [ann, bob] = [await startPeer(), await startPeer()]
      const log = await logOf([], {}, ann)
      const text = form.replace('CID', log.address.root)
      await connectDirectly(ann, bob)
      expect(PlaitDB.parseAddress(text).root).toBe(log.address.root)
      expect((await bob.open(text)).id).toBe(log.id)
    },
  )

  test('is valid if it is one of OrbitDB, but cannot be opened', async () => {
    const text = 'zdpuAuK3BHpS7NvMBivynypqciYCuy2UW77XYBPUYRnLjnw13/first-database'
    expect(PlaitDB.parseAddress(text).toString()).toBe(`/orbitdb/${text}`)
    expect((await failure((await startPeer()).open(text))).code).toBe('UNSUPPORTED')
  })

  test('stays a name for a call that creates, with a warning', async () => {
    const peer = await startPeer()
    const { root } = (await logOf([], {}, peer)).address
    const warnings = recordWarnings()
    expect((await peer.eventlog(root)).dbname).toBe(root)
    expect(warnings).toEqual([expect.stringContaining(`/plaitdb/${root}`)])
  })
})
