import { expect, test } from 'vitest'
import { inBrowsers, useSite } from '../support/browser.js'
import { storageSuite } from '../support/storage/storage-suite.js'

const pack = (_, value) =>
  value instanceof Uint8Array ? { $bytes: [...value] } : value === undefined ? '$none' : value

function unpack(value) {
  if (value === '$none') return undefined
  if (typeof value !== 'object') return value
  if (value.$bytes) return Uint8Array.from(value.$bytes)
  return Array.isArray(value)
    ? value.map(unpack)
    : Object.fromEntries(Object.entries(value).map(([key, part]) => [key, unpack(part)]))
}

inBrowsers('IndexedDB', (name) => {
  const startSite = useSite(
    `
    export { IndexedDbStorage } from './dist/storage/indexeddb/storage.js'
    export { IndexedDb } from './dist/storage/indexeddb/database.js'
    export const pack = ${pack}
    export ${unpack}`,
    name,
  )

  /** The storage of a page, called from here. */
  async function storageIn(page) {
    await page.evaluate(async () => {
      window.storage = await IndexedDbStorage.open('test')
    })
    const call = ([part, method, args]) =>
      (part ? storage[part] : storage)
        [method](...unpack(JSON.parse(args)))
        .then((result) => JSON.stringify(result, pack))
    const remote = (part) => (method) => [
      method,
      async (...args) => unpack(JSON.parse(await page.evaluate(call, [part, method, JSON.stringify(args, pack)]))),
    ]
    const methods = ['create', 'manifest', 'list', 'summary', 'append', 'replace', 'read', 'find', 'drop', 'close']
    return {
      ...Object.fromEntries(methods.map(remote())),
      cache: Object.fromEntries(['get', 'set', 'del'].map(remote('cache'))),
    }
  }

  storageSuite(async () => {
    const page = await (await startSite()).tab()
    return { storage: await storageIn(page), reopen: () => page.reload().then(() => storageIn(page)) }
  })

  const commit = (after, end) => ({
    after,
    records: [{ end, bytes: Uint8Array.of(end) }],
    index: [],
    state: Uint8Array.of(end),
    fsync: false,
  })

  test('a tab that is behind another, or has missed a drop, stores nothing', async () => {
    const site = await startSite()
    const [left, right] = [await storageIn(await site.tab()), await storageIn(await site.tab())]
    await left.append('a', commit(0, 1))
    await right.append('a', commit(1, 2))
    expect(await left.append('a', commit(1, 3))).toBe(false)
    await left.drop('a')
    await left.append('a', commit(0, 5))
    expect(await right.append('a', commit(2, 4))).toBe(false)
    const range = { after: 0, upTo: 9, reverse: false, maxBytes: 99 }
    expect(await right.summary('a')).toEqual({ end: 5, state: Uint8Array.of(5) })
    expect(await right.read('a', range)).toEqual(commit(0, 5).records)
  })

  const ALL = { after: 0, upTo: 99, reverse: false, maxBytes: 99 }
  const endsIn = async (storage, range) => (await storage.read('a', { ...ALL, ...range })).map(({ end }) => end)
  const ofSeveral = (after, ends) => ({ ...commit(after, 0), records: ends.flatMap((end) => commit(0, end).records) })

  /** Adds a record of no commit to the log `a`, as a tab of the first release could in Firefox. */
  const addStrayRecord = (page, end, size) =>
    page.evaluate(
      async (end, size) => {
        const database = new IndexedDb('test')
        const life = Array.from(await database.get('lives', 'a'), (character) => character.charCodeAt(0))
        const key = Uint8Array.of(...life, 0, 0, 0, 0, 0, 0, end, 0, 0, 0, size)
        await database.run(['records'], 'relaxed', (rows) => [rows.add({ bytes: new Uint8Array(size) }, key)])
      },
      end,
      size,
    )

  test('a commit of several records that loses a race leaves none of them', async () => {
    const site = await startSite()
    const [left, right] = [await storageIn(await site.tab()), await storageIn(await site.tab())]
    await left.append('a', commit(0, 1))
    await right.append('a', commit(1, 2))
    expect(await left.append('a', ofSeveral(1, [3, 4, 5]))).toBe(false)
    expect(await endsIn(right)).toEqual([1, 2])
  })

  test('a commit whose first record is refused leaves none of the others', async () => {
    const page = await (await startSite()).tab()
    const storage = await storageIn(page)
    await storage.append('a', commit(0, 1))
    await addStrayRecord(page, 2, 1)
    expect(await storage.append('a', ofSeveral(1, [2, 3]))).toBe(false)
    expect(await endsIn(storage)).toEqual([1, 2])
  })

  test('a read gives all records that end at one position, though its size is reached among them', async () => {
    const page = await (await startSite()).tab()
    const storage = await storageIn(page)
    await storage.append('a', ofSeveral(0, [1, 2]))
    await addStrayRecord(page, 1, 2)
    expect(await endsIn(storage, { maxBytes: 1 })).toEqual([1, 1])
  })
})

inBrowsers(
  'a full quota',
  (name) => {
    const startSite = useSite("export { IndexedDbStorage } from './dist/storage/indexeddb/storage.js'", name, {
      'dom.quotaManager.temporaryStorage.fixedLimit': 2048,
    })

    test.each([
      ['alone', [3_000_000]],
      ['before one that has room', [3_000_000, 1]],
    ])('refuses a large record %s, says why, and stores nothing', async (_, sizes) => {
      const page = await (await startSite()).tab()
      const { outcome, end } = await page.evaluate(async (sizes) => {
        const storage = await IndexedDbStorage.open('test')
        const records = sizes.map((size, at) => ({ end: at + 1, bytes: new Uint8Array(size) }))
        // Firefox compresses what it stores.
        for (const { bytes } of records) {
          for (let at = 0; at < bytes.length; at += 65_536) crypto.getRandomValues(bytes.subarray(at, at + 65_536))
        }
        const outcome = await storage.append('a', { after: 0, records, index: [] }).catch(({ message }) => message)
        return { outcome, end: (await storage.summary('a')).end }
      }, sizes)
      expect(outcome).toEqual(expect.stringContaining('storage quota is full'))
      expect(end).toBe(0)
    })
  },
  ['Firefox'],
)
