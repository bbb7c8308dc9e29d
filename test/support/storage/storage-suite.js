import { expect, test } from 'vitest'

const bytes = (...values) => Uint8Array.from(values)
const ALL = { after: 0, upTo: 2 ** 50, reverse: false, maxBytes: 1 << 20 }
const commit = (after, ends, extra) => ({
  after,
  records: ends.map((end) => ({ end, bytes: bytes(end % 256, 0, 0, 0) })),
  index: [],
  state: undefined,
  fsync: false,
  ...extra,
})

/** What every storage must do. `open` gives a new, empty one, and a function that closes and reopens it. */
export function storageSuite(open) {
  const ends = async (storage, log, range) => (await storage.read(log, { ...ALL, ...range })).map(({ end }) => end)

  test('an unknown log is empty', async () => {
    const { storage } = await open()
    expect(await storage.manifest('a')).toBeUndefined()
    expect(await storage.summary('a')).toEqual({ end: 0, state: undefined })
    expect(await storage.list()).toEqual([])
    expect(await ends(storage, 'a')).toEqual([])
    expect(await storage.find('a', [bytes(1)])).toEqual([undefined])
  })

  test('a commit is there, whole, after reopening', async () => {
    const { storage, reopen } = await open()
    await storage.create('a', bytes(9))
    const index = [{ key: bytes(0, 255), value: bytes(7) }]
    expect(await storage.append('a', commit(0, [2, 5], { index, state: bytes(8), fsync: true }))).toBe(true)
    const again = await reopen()
    expect(await again.list()).toEqual(['a'])
    expect(await again.manifest('a')).toEqual(bytes(9))
    expect(await again.summary('a')).toEqual({ end: 5, state: bytes(8) })
    expect(await again.read('a', ALL)).toEqual(commit(0, [2, 5]).records)
    expect(await again.find('a', [bytes(0), bytes(0, 255)])).toEqual([undefined, bytes(7)])
  })

  test('of appends that race for one position, exactly one is stored', async () => {
    const { storage } = await open()
    await storage.create('a', bytes(9))
    const racer = (end) => commit(0, [end], { state: bytes(end), index: [{ key: bytes(end), value: bytes(1) }] })
    const stored = await Promise.all([1, 2, 3].map((end) => storage.append('a', racer(end))))
    expect(stored.filter(Boolean)).toHaveLength(1)
    const end = stored.indexOf(true) + 1
    expect(await storage.summary('a')).toEqual({ end, state: bytes(end) })
    expect((await storage.find('a', [bytes(1), bytes(2), bytes(3)])).map(Boolean)).toEqual(stored)
  })

  test('a later state or row replaces the earlier, and a commit without a state keeps it', async () => {
    const { storage } = await open()
    await storage.create('a', bytes(9))
    for (const end of [1, 2]) {
      await storage.append(
        'a',
        commit(end - 1, [end], { state: bytes(end), index: [{ key: bytes(0), value: bytes(end) }] }),
      )
    }
    await storage.append('a', commit(2, [3]))
    await storage.create('a', bytes(9))
    expect(await storage.summary('a')).toEqual({ end: 3, state: bytes(2) })
    expect(await storage.find('a', [bytes(0)])).toEqual([bytes(2)])
  })

  test('records are replaced together with a commit, and not at all if the log has grown', async () => {
    const { storage, reopen } = await open()
    await storage.create('a', bytes(9))
    const index = [{ key: bytes(1), value: bytes(7) }]
    await storage.append('a', commit(0, [1, 2], { index }))
    await storage.append('a', commit(2, [4, 5], { state: bytes(5) }))
    const replaced = { after: 1, records: [{ end: 4, bytes: bytes(42) }] }
    expect(await storage.replace('a', commit(4, [5], { state: bytes(4) }), replaced)).toBe(false)
    expect(await ends(storage, 'a')).toEqual([1, 2, 4, 5])
    expect(await storage.replace('a', commit(5, [6], { state: bytes(6) }), replaced)).toBe(true)
    await storage.reclaim?.()
    const again = await reopen()
    const [first, ...last] = commit(0, [1, 5, 6]).records
    expect(await again.read('a', ALL)).toEqual([first, ...replaced.records, ...last])
    expect(await again.summary('a')).toEqual({ end: 6, state: bytes(6) })
    expect(await again.find('a', [bytes(1)])).toEqual([bytes(7)])
  })

  test('reads follow the range, the direction and the size', async () => {
    const { storage } = await open()
    await storage.create('a', bytes(9))
    await storage.append('a', commit(0, [1, 255, 256, 70_000, 2 ** 40]))
    expect(await ends(storage, 'a', { after: 1, upTo: 70_000 })).toEqual([255, 256, 70_000])
    expect(await ends(storage, 'a', { after: 100, upTo: 69_999, reverse: true })).toEqual([256, 255])
    expect(await ends(storage, 'a', { maxBytes: 5 })).toEqual([1, 255])
    expect(await ends(storage, 'a', { maxBytes: 1, reverse: true })).toEqual([2 ** 40])
  })

  test('logs do not mix, and a drop removes all of one', async () => {
    const { storage, reopen } = await open()
    for (const log of ['a', 'ab']) {
      await storage.create(log, bytes(9))
      await storage.append(
        log,
        commit(0, [log.length], { state: bytes(1), index: [{ key: bytes(255), value: bytes(1) }] }),
      )
    }
    await storage.drop('a')
    const again = await reopen()
    expect(await again.list()).toEqual(['ab'])
    expect(await ends(again, 'a')).toEqual([])
    expect(await ends(again, 'ab')).toEqual([2])
    expect(await again.summary('a')).toEqual({ end: 0, state: undefined })
    expect(await again.find('a', [bytes(255)])).toEqual([undefined])
    await again.create('a', bytes(9))
    expect(await again.append('a', commit(0, [7]))).toBe(true)
  })

  test('an append after any other position than the end is refused', async () => {
    const { storage } = await open()
    await storage.append('a', commit(0, [2, 5]))
    for (const after of [0, 2, 3, 6]) expect(await storage.append('a', commit(after, [9]))).toBe(false)
    expect(await storage.append('b', commit(5, [9]))).toBe(false)
    expect(await ends(storage, 'a')).toEqual([2, 5])
    expect(await storage.list()).toEqual([])
  })

  test('a long log reads whole, page by page, in both directions', async () => {
    const { storage } = await open()
    const all = Array.from({ length: 3000 }, (_, index) => (index + 1) * 3)
    await storage.append('a', commit(0, all))
    for (const reverse of [false, true]) {
      const found = []
      for (let page = [0]; page.length > 0; found.push(...page)) {
        const range = found.length === 0 ? {} : reverse ? { upTo: found.at(-1) - 1 } : { after: found.at(-1) }
        page = await ends(storage, 'a', { ...range, reverse })
      }
      expect(found).toEqual(reverse ? all.toReversed() : all)
    }
  })

  test('large records, states and snapshots come back whole', async () => {
    const { storage, reopen } = await open()
    const large = Uint8Array.from({ length: 300_000 }, (_, index) => Math.imul(index * index, 2_654_435_761) >>> 24)
    await storage.append('a', commit(0, [], { records: [{ end: 1, bytes: large }], state: large }))
    await storage.cache.set('a', large)
    const again = await reopen()
    const found = [(await again.read('a', ALL))[0].bytes, (await again.summary('a')).state, await again.cache.get('a')]
    expect(found.map((copy) => Buffer.compare(copy, large))).toEqual([0, 0, 0])
  })

  test('the cache keeps, replaces and deletes', async () => {
    const { cache } = (await open()).storage
    await cache.set('a', bytes(1))
    await cache.set('a', bytes(2, 3))
    expect(await cache.get('a')).toEqual(bytes(2, 3))
    await cache.del('a')
    await cache.del('a')
    expect(await cache.get('a')).toBeUndefined()
  })
}
