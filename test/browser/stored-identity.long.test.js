// The identity in IndexedDB: when the site's data is cleared under a page, and what a new passphrase leaves on disk.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { Identity } from '../../src/index.ts'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { startRelay } from '../support/world.js'

const EXPORTS = `
  export { PlaitDB } from 'plaitdb'
  export { IndexedDb } from './dist/storage/indexeddb/database.js'
  export const outcomeOf = (promise) => promise.then(() => 'resolved', ({ code, message }) => code + ': ' + message)`

/** Gives the identity's id. */
async function start(options) {
  window.peer = await PlaitDB.createInstance(options)
  return peer.identity.id
}

const deleteDatabase = () =>
  new Promise((resolve) => indexedDB.deleteDatabase('plaitdb').addEventListener('success', () => resolve()))

/** The site's files that hold parts of the text. Firefox's compression breaks it up, and Chromium may add zeros. */
async function filesWith(text, { url, profile }) {
  const paths = (await readdir(profile, { recursive: true })).filter((path) => path.includes(new URL(url).port))
  // A directory, or a file that has just been deleted, holds nothing.
  const contents = await Promise.all(paths.map((path) => readFile(join(profile, path), 'latin1').catch(() => '')))
  return paths.filter((_, at) => text.match(/.{16}/g).some((part) => contents[at].replaceAll('\0', '').includes(part)))
}

inBrowsers('the identity of a page', (name) => {
  const startSite = useSite(EXPORTS, name)

  /** Chromium can do it as its user would, which closes the connections by force. */
  async function clear(page) {
    if (name !== 'Chromium') return page.evaluate(deleteDatabase)
    const session = await page.createCDPSession()
    await session.send('Storage.clearDataForOrigin', { origin: new URL(page.url()).origin, storageTypes: 'indexeddb' })
  }

  async function started(options) {
    const site = await startSite()
    const page = await site.tab()
    return { site, page, id: await page.evaluate(start, options) }
  }

  test.each([
    ['private', { private: true }],
    ['public', {}],
  ])('is stored again after a clearing for a new %s store, which is its own after a reload', async (_, options) => {
    const { page, id } = await started()
    await clear(page)
    const address = await page.evaluate(async (options) => {
      const diary = await peer.keyvalue('diary', options)
      await diary.put('before', 1)
      return diary.id
    }, options)
    await page.reload()
    expect(await page.evaluate(start)).toBe(id)
    const contents = await page.evaluate(async (address) => {
      const diary = await peer.open(address)
      await diary.put('after', 2)
      return diary.all
    }, address)
    expect(contents).toEqual({ before: 1, after: 2 })
  })

  test('is stored again although the clearing has cut short the first try to reconnect', async () => {
    const { page, id } = await started()
    await page.evaluate(deleteDatabase)
    await page.evaluate(async () => {
      const { open } = IDBFactory.prototype
      IDBFactory.prototype.open = function (...args) {
        IDBFactory.prototype.open = open
        const request = open.apply(this, args)
        request.addEventListener('upgradeneeded', (event) => {
          event.stopImmediatePropagation()
          request.transaction.abort()
        })
        return request
      }
      await peer.keyvalue('diary')
    })
    await page.reload()
    expect(await page.evaluate(start)).toBe(id)
  })

  test('is stored again for a write to a store in another database', async () => {
    const { page, id } = await started()
    await page.evaluate(async () => {
      window.store = await peer.keyvalue('apart', { directory: 'other' })
    })
    await page.evaluate(deleteDatabase)
    await page.evaluate(() => store.put('key', 1))
    await page.reload()
    expect(await page.evaluate(start)).toBe(id)
  })

  test('outlasts the stores that were cleared, which say so, and gets them back from a relay', async () => {
    const { page } = await started({ peers: [(await startRelay()).url] })
    await page.evaluate(async () => {
      window.stores = [await peer.keyvalue('filled'), await peer.keyvalue('empty')]
      await stores[0].put('old', 1)
      await stores[0].synced()
    })
    await clear(page)
    const write = () => Promise.all(stores.map((store) => outcomeOf(store.put('new', 2))))
    const refusals = Array(2).fill(expect.stringMatching(/^CLOSED: .*site's data was cleared/))
    expect(await page.evaluate(write)).toEqual(refusals)
    expect(await page.evaluate(write)).toEqual(refusals)
    const contents = await page.evaluate(async () => {
      const store = await peer.keyvalue('filled')
      await store.synced()
      return store.all
    })
    expect(contents).toEqual({ old: 1 })
  })

  test('is not brought back by a page that only reads', async () => {
    const { page, id } = await started()
    await page.evaluate(deleteDatabase)
    await page.evaluate(() => {
      dispatchEvent(new Event('pageshow'))
      return peer.listStores()
    })
    await page.reload()
    expect(await page.evaluate(start)).not.toBe(id)
  })

  test('neither writes nor replaces the one that another tab has made since a clearing', async () => {
    const { site, page } = await started()
    await page.evaluate(async () => {
      window.store = await peer.keyvalue('apart', { directory: 'other' })
    })
    await page.evaluate(deleteDatabase)
    const newId = await (await site.tab()).evaluate(start)
    const outcomes = await page.evaluate(() =>
      Promise.all([peer.keyvalue('new'), store.put('key', 1), peer.setPassphrase(null)].map(outcomeOf)),
    )
    expect(outcomes).toEqual(Array(3).fill(expect.stringMatching(/^STORAGE_FAILED: .*another identity.*Reload/)))
    await page.reload()
    expect(await page.evaluate(start)).toBe(newId)
  })

  test('is stored again under the passphrase that another tab has set', async () => {
    const { site, page } = await started()
    await page.evaluate(() => {
      const { get } = IDBObjectStore.prototype
      IDBObjectStore.prototype.get = function (key) {
        const request = get.call(this, key)
        request.addEventListener('success', async () => {
          const text = request.result instanceof Blob ? await request.result.text() : request.result
          window.hasReadLocked ||= String(text).startsWith('plaitdb-locked')
        })
        return request
      }
    })
    const other = await site.tab()
    await other.evaluate(start)
    await other.evaluate(() => peer.setPassphrase('correct horse'))
    await other.close()
    await untilIn(page, () => window.hasReadLocked)
    await page.evaluate(deleteDatabase)
    await page.evaluate(async () => (await peer.keyvalue('new')).put('key', 1))
    await page.reload()
    expect(await page.evaluate(() => outcomeOf(PlaitDB.createInstance()))).toMatch(/^WRONG_PASSWORD/)
  })

  // WebKit keeps nothing on disk under WebDriver.
  test.skipIf(name === 'WebKit')("leaves no plain key in the browser's files once it has a passphrase", async () => {
    const { site, page } = await started()
    await page.reload()
    await page.evaluate(start)
    const [, seed] = (await page.evaluate(() => peer.identity.export())).split(':')
    const files = () => filesWith(seed, site)
    expect(await files()).not.toEqual([])
    await page.evaluate(() => peer.setPassphrase('correct horse'))
    // A browser deletes the file of a Blob once no page holds it.
    await page.close()
    await expect.poll(files, { timeout: 60_000 }).toEqual([])
  })

  test('is a Blob, except in WebKit, where a new passphrase warns instead', async () => {
    const page = await (await startSite()).tab()
    await page.evaluate(start)
    const said = await page.evaluate(async () => {
      let hasWarned = false
      let hasMadeBlob = false
      console.warn = () => {
        hasWarned = true
      }
      const { put } = IDBObjectStore.prototype
      IDBObjectStore.prototype.put = function (value, key) {
        hasMadeBlob ||= value instanceof Blob
        return put.call(this, value, key)
      }
      await peer.setPassphrase(null)
      return { hasWarned, hasMadeBlob }
    })
    expect(said).toEqual({ hasWarned: name === 'WebKit', hasMadeBlob: name !== 'WebKit' })
  })

  // A private window of WebKit stores no Blobs.
  test.skipIf(name === 'WebKit')('opens from a Blob, as docs/format.md has it', async () => {
    const [page, identity] = [await (await startSite()).tab(), await Identity.create()]
    const store = async (secret) => {
      await new IndexedDb('plaitdb').addIfAbsent('keys', ['identity'], new Blob([secret]))
      await new IndexedDb('plaitdb').addIfAbsent('keys', 'identity', 'plaitdb-blob-2:0123456789abcdef')
    }
    await page.evaluate(store, await identity.export())
    expect(await page.evaluate(start)).toBe(identity.id)
  })

  test('opens as the first release stored it, and warns that a new passphrase cannot erase it', async () => {
    const [page, identity] = [await (await startSite()).tab(), await Identity.create()]
    await page.evaluate(
      (secret) => new IndexedDb('plaitdb').addIfAbsent('keys', 'identity', secret),
      await identity.export(),
    )
    expect(await page.evaluate(start)).toBe(identity.id)
    const warnings = await page.evaluate(async () => {
      const warnings = []
      console.warn = (text) => warnings.push(text)
      await peer.setPassphrase(null)
      return warnings
    })
    expect(warnings).toEqual([expect.stringContaining('a page cannot erase')])
    await page.reload()
    expect(await page.evaluate(start)).toBe(identity.id)
  })
})
