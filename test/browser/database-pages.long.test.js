import { expect, test } from 'vitest'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { docsOf } from '../support/shop.js'

/** All of this runs in the page. */
const SCRIPT = `
  import { PlaitDB } from './dist/index.js'
  import { DATABASE } from './dist/base/limits.js'
  import { Database } from './dist/database/index.js'
  import { INDEXED, SMALL } from './test/support/shop.js'
  export { docsOf, fill } from './test/support/shop.js'

  Object.assign(DATABASE, SMALL, { writeStepBytes: 64_000 })

  export async function start(options = {}, collection = INDEXED) {
    Object.assign(window, { peer: await PlaitDB.createInstance({ pruneAfterMs: 0 }), failures: [], steps: [] })
    peer.events.on('error', ({ code }) => failures.push(code))
    window.db = await Database.init('shop', peer, { onBuildProgress: (step) => steps.push(step), ...options })
    window.items = await db.initCollection('items', collection)
  }

  const result = (request) =>
    new Promise((resolve, reject) => {
      request.onsuccess = () => resolve(request.result)
      request.onerror = () => reject(request.error)
    })

  async function withTables(work) {
    const database = await result(indexedDB.open((await indexedDB.databases())[0].name))
    const table = (name) => database.transaction(name, 'readwrite').objectStore(name)
    return work(table, [...database.objectStoreNames]).finally(() => database.close())
  }

  export const pageKeys = () =>
    withTables(async (table) => (await result(table('snapshots').getAllKeys())).filter(Array.isArray))

  /** Leaves the root. */
  export const deleteRuns = (log = db.address.root) =>
    withTables((table) => result(table('snapshots').delete(IDBKeyRange.bound([log, '0'], [log, []]))))

  function textOf(value) {
    if (value instanceof ArrayBuffer || ArrayBuffer.isView(value)) return new TextDecoder('latin1').decode(value)
    return value && typeof value === 'object' ? Object.entries(value).flat().map(textOf).join() : String(value)
  }

  /** Those of the texts that are in any key or value. */
  export const shown = (texts) =>
    withTables(async (table, names) => {
      const all = names.flatMap((name) => [table(name).getAllKeys(), table(name).getAll()]).map(result)
      const stored = textOf(await Promise.all(all))
      return texts.filter((text) => stored.includes(text))
    })`

const COUNT = 300

inBrowsers('the pages of a database', (name) => {
  const startSite = useSite(SCRIPT, name)

  async function filledTab(options = {}) {
    const tab = await (await startSite()).tab()
    await tab.evaluate(
      async (options, count) => {
        await start(options)
        await fill(items, count)
        await db.saveSnapshot()
      },
      options,
      COUNT,
    )
    return tab
  }

  async function reload(tab, options = {}) {
    await tab.reload()
    await tab.evaluate((options) => start(options), options)
  }

  async function expectWhole(tab, count = COUNT) {
    const docs = docsOf(count)
    expect(await tab.evaluate(() => items.find({ name: 'name 77' }))).toEqual([docs[77]])
    expect(await tab.evaluate(() => items.find({ n: 3 }))).toEqual(docs.filter(({ n }) => n === 3))
    expect(await tab.evaluate(() => items.find())).toEqual(docs)
    expect(await tab.evaluate(() => items.explain({ n: 3 }))).toMatchObject({ index: 'n' })
  }

  const reports = (tab) => tab.evaluate(() => ({ failures, steps }))

  test('open without a build, answer a subscription at once unless preload is off, and outlast the peer', async () => {
    const tab = await filledTab()
    for (const [options, calls] of [
      [{}, 1],
      [{ preload: false, cacheBytes: 0 }, 0],
    ]) {
      await reload(tab, options)
      const subscribe = () => {
        window.lists = []
        items.subscribe({ n: 3 }, (docs) => lists.push(docs.map(({ _id }) => _id)), { sort: { name: -1 }, limit: 2 })
        return lists.length
      }
      expect(await tab.evaluate(subscribe)).toBe(calls)
      await untilIn(tab, () => lists.length > 0)
      expect(await tab.evaluate(() => lists)).toEqual([[93, 83]])
      await expectWhole(tab)
      await tab.evaluate(() => peer.stop())
      await expectWhole(tab)
      expect(await reports(tab)).toEqual({ failures: [], steps: [] })
    }
  })

  test('lose an erased document, as the log does, in a tab that only watches too', async () => {
    const site = await startSite()
    const tabs = [await site.tab(), await site.tab()]
    for (const tab of tabs) await tab.evaluate(() => start())
    await tabs[0].evaluate(async (count) => {
      await items.insertOne({ _id: 'gone', name: 'to be forgotten' })
      await fill(items, count)
      for (const draft of ['an early draft', 'a late one']) await items.updateOne({ _id: 1 }, { $set: { draft } })
      await items.updateOne({ _id: 1 }, { $unset: { draft: 1 } })
      await db.saveSnapshot()
    }, COUNT)
    const texts = ['to be forgotten', 'an early draft']
    expect(await tabs[0].evaluate((texts) => shown(texts), texts)).toEqual(texts)
    await untilIn(tabs[1], () => items.findById('gone'))
    await tabs[0].evaluate(() => items.erase('gone').then(() => db.compact()))
    await untilIn(tabs[1], async () => !(await items.findById('gone')))
    await untilIn(tabs[1], async () => (await db.checkpoints.list()).filter(({ pruneAt }) => !pruneAt).length === 2)
    expect(await tabs[0].evaluate((texts) => shown(texts), texts)).toEqual([])
    await expectWhole(tabs[1])
    await reload(tabs[0])
    await expectWhole(tabs[0])
    expect(await tabs[1].evaluate(() => failures)).toEqual([])
  })

  test('serve two tabs with different indexes that write in turns', async () => {
    const site = await startSite()
    const tabs = [await site.tab(), await site.tab()]
    await tabs[0].evaluate(() => start({}, { indexes: ['n'] }))
    await tabs[1].evaluate(() => start({ preload: false, cacheBytes: 0 }, { indexes: ['name', ['n', 'name']] }))
    const model = []
    for (let turn = 0; turn < 4; turn++) {
      const write = async (turn) => {
        await fill(items, 100, turn * 100)
        await items.updateMany({ n: turn }, { n: turn + 2, name: `turn ${turn}` })
        await db.saveSnapshot()
        return db.getHeadHash()
      }
      const head = await tabs[turn % 2].evaluate(write, turn)
      model.push(...docsOf(100, turn * 100))
      for (const doc of model) if (doc.n === turn) Object.assign(doc, { n: turn + 2, name: `turn ${turn}` })
      const read = async (head, turn) => {
        await db.syncFromHeadHash(head)
        return Promise.all([{}, { n: turn + 2 }, { name: `turn ${turn}` }].map((filter) => items.find(filter)))
      }
      for (const tab of tabs) {
        expect(await tab.evaluate(read, head, turn)).toEqual([
          model,
          model.filter(({ n }) => n === turn + 2),
          model.filter(({ name }) => name === `turn ${turn}`),
        ])
      }
    }
    for (const tab of tabs) expect(await tab.evaluate(() => failures)).toEqual([])
  })

  test('are rebuilt when they are deleted, before an open or during one', async () => {
    const tab = await filledTab()
    for (const [options, isOpen] of [
      [{}, false],
      [{ preload: false, cacheBytes: 0 }, true],
    ]) {
      if (isOpen) await reload(tab, options)
      await tab.evaluate(() => deleteRuns())
      if (!isOpen) await reload(tab, options)
      await expectWhole(tab)
      const { failures, steps } = await reports(tab)
      expect(failures).toEqual(['DAMAGED'])
      expect(steps.some(({ index, done, total }) => !index && done === total)).toBe(true)
      await tab.evaluate(() => db.saveSnapshot())
    }
    await reload(tab)
    await expectWhole(tab)
    expect(await reports(tab)).toEqual({ failures: [], steps: [] })
  })

  test.each([false, true])(
    'with private: %s, show text only if it is public, and go with a drop',
    async (isPrivate) => {
      const tab = await filledTab({ private: isPrivate })
      const texts = ['items', 'name 77']
      expect(await tab.evaluate((texts) => shown(texts), texts)).toEqual(isPrivate ? [] : texts)
      await reload(tab, { private: isPrivate })
      await expectWhole(tab)
      expect(await tab.evaluate(() => pageKeys())).not.toEqual([])
      await tab.evaluate(async (count) => {
        await items.insert(window.docsOf(count, count))
        await db.drop()
      }, COUNT)
      expect(await tab.evaluate(() => pageKeys())).toEqual([])
      expect(await reports(tab)).toEqual({ failures: [], steps: [] })
    },
  )
})
