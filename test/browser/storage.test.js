import { expect, test } from 'vitest'
import { inBrowsers, useSite } from '../support/browser.js'
import { storageSuite } from '../support/storage-suite.js'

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
    export { IndexedDbStorage } from './dist/storage/indexeddb-storage.js'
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
    const methods = ['create', 'manifest', 'list', 'summary', 'append', 'read', 'find', 'drop', 'close']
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
    expect([await right.summary('a'), await right.read('a', range)]).toEqual([
      { end: 5, state: Uint8Array.of(5) },
      commit(0, 5).records,
    ])
  })
})
