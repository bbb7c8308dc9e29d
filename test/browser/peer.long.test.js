import { expect, test } from 'vitest'
import { PLAIN_HOST } from '../../scripts/browser/site.js'
import { Database } from '../../src/database/index.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { read, textOf } from '../support/documents.js'
import { startPeer, startRelay, until } from '../support/world.js'

/** The worst moment for a page to stop: its transaction has begun, and none of its callbacks has run. */
function stopAfterNextWrite() {
  const { transaction } = IDBDatabase.prototype
  IDBDatabase.prototype.transaction = function (tables, mode, options) {
    if (mode === 'readwrite') {
      IDBDatabase.prototype.transaction = transaction
      queueMicrotask(new Function('debugger'))
    }
    return transaction.call(this, tables, mode, options)
  }
}

inBrowsers('a peer in a page', (name) => {
  /** Only the DevTools protocol can freeze or pause a page, or set its quota. */
  const hasDevTools = name === 'Chromium'
  const startSite = useSite(
    `
    export { Identity, PlaitDB } from 'plaitdb'
    export { Database } from 'plaitdb/database'
    export { openDocument } from 'plaitdb/yjs'
    export { Doc } from 'yjs'
    export { WebsocketProvider } from 'y-websocket'`,
    name,
  )

  /** Leaves `peer` and `store` in the page, and gives the identity's id and the store's address. */
  const start = (page, peers = []) =>
    page.evaluate(async (peers) => {
      window.peer = await PlaitDB.createInstance({ peers })
      window.store = await peer.keyvalue('settings')
      return [peer.identity.id, store.id]
    }, peers)

  const write = (page, prefix, count) =>
    page.evaluate(
      async ([prefix, count]) => {
        for (let index = 0; index < count; index++) await store.put(`${prefix}${index}`, index)
      },
      [prefix, count],
    )

  test('two tabs that start together on an empty profile have one identity, and see each other live', async () => {
    const site = await startSite()
    const tabs = [await site.tab(), await site.tab()]
    const [first, second] = await Promise.all(tabs.map((tab) => start(tab)))
    expect(second).toEqual(first)
    await Promise.all(tabs.map((tab, index) => write(tab, `tab${index}-`, 100)))
    for (const tab of tabs) await untilIn(tab, () => Object.keys(store.all).length === 200)
    await tabs[0].reload()
    expect(await start(tabs[0])).toEqual(first)
    expect(await tabs[0].evaluate(() => Object.keys(store.all))).toHaveLength(200)
    expect(await tabs[0].evaluate(async () => (await Array.fromAsync(store.history())).length)).toBe(200)
  })

  test.each(hasDevTools ? ['frozen', 'paused', 'closed'] : ['closed'])(
    'a tab that is %s in the midst of writing stalls no other',
    async (fate) => {
      const [site, relay] = [await startSite(), await startRelay()]
      const [victim, other] = [await site.tab(), await site.tab()]
      await start(victim, [relay.url])
      const [, address] = await start(other, [relay.url])
      const reader = await (await startPeer({ peers: [relay.url] })).open(address)
      const session = hasDevTools ? await victim.createCDPSession() : undefined
      await session?.send('Debugger.enable')
      await victim.evaluate(() => {
        const go = (index) => store.put('victim', index).then(() => go(index + 1))
        go(0)
      })
      const halt = {
        frozen: () => session.send('Page.setWebLifecycleState', { state: 'frozen' }),
        paused: () =>
          Promise.all([
            new Promise((resolve) => session.once('Debugger.paused', resolve)),
            victim.evaluate(stopAfterNextWrite),
          ]),
        closed: () => victim.close(),
      }
      const wake = {
        frozen: () => session.send('Page.setWebLifecycleState', { state: 'active' }),
        paused: () => session.send('Debugger.resume'),
      }
      for (let round = 0; round < (wake[fate] ? 5 : 1); round++) {
        const seen = reader.get('victim') ?? 0
        await until(() => reader.get('victim') > seen)
        await halt[fate]()
        await write(other, `round${round}-`, 3)
        await until(() => reader.get(`round${round}-2`) === 2)
        await wake[fate]?.()
      }
      if (wake[fate]) await untilIn(victim, () => store.get('round4-2') === 2)
      expect(reader.get('round0-0')).toBe(0)
    },
  )

  test.runIf(hasDevTools)('a full quota is a clear error, and loses nothing', async () => {
    const site = await startSite()
    const page = await site.tab()
    const session = await page.createCDPSession()
    await session.send('Storage.overrideQuotaForOrigin', { origin: site.url, quotaSize: 2_000_000 })
    await start(page)
    const { count, code, message } = await page.evaluate(async () => {
      for (let count = 0; ; count++) {
        const error = await store.put(count, crypto.getRandomValues(new Uint8Array(60_000))).then(
          () => {},
          (error) => error,
        )
        if (error) return { count, code: error.code, message: error.message }
      }
    })
    expect(code).toBe('STORAGE_FAILED')
    expect(message).toContain('storage quota is full')
    expect(count).toBeGreaterThan(0)
    await session.send('Storage.overrideQuotaForOrigin', { origin: site.url })
    await write(page, 'after', 1)
    await page.reload()
    await start(page)
    expect(await page.evaluate(() => Object.keys(store.all).length)).toBe(count + 1)
  })

  test.each([
    // WebKitGTK's WebCrypto accepts a signature whose S is too large, so it is not used.
    ['in a secure context', '127.0.0.1', name !== 'WebKit'],
    ['on plain http', PLAIN_HOST, false],
  ])('%s, it joins a private database of Node, and both write', async (_, host, isNative) => {
    const [site, relay] = [await startSite(), await startRelay({ token: 'secret' })]
    const db = await Database.init('shop', await startPeer({ peers: [`${relay.url}?token=secret`] }), { private: true })
    const items = await db.initCollection('items')
    await items.insertOne({ _id: 'node', when: new Date(5), bytes: Uint8Array.of(1), big: 2n ** 70n })
    const page = await site.tab(site.url.replace('127.0.0.1', host))
    const result = await page.evaluate(
      async (invite) => {
        let signed = 0
        if (crypto.subtle) {
          const { sign } = crypto.subtle
          crypto.subtle.sign = (...args) => ++signed && sign.apply(crypto.subtle, args)
        }
        const db = await window.Database.join(invite, await PlaitDB.createInstance())
        const items = await db.initCollection('items')
        await items.insertOne({ ...(await items.findById('node')), _id: 'page' })
        await db.synced()
        return signed > 0
      },
      await db.invite(),
    )
    await db.synced()
    const [own, copy] = await items.find({}, { _id: 0 })
    expect(result).toEqual(isNative)
    expect(copy).toEqual(own)
  })

  test('it says why a relay refuses it, cannot listen, returns when its relay does, and stops', async () => {
    const page = await (await startSite()).tab()
    const relay = await startRelay({ token: 'secret' })
    await start(page)
    expect(await page.evaluate((url) => peer.connect(url).catch(({ code }) => code), relay.url)).toBe('UNAUTHORIZED')
    expect(await page.evaluate(() => peer.listen().catch(({ code }) => code))).toBe('UNSUPPORTED')
    await page.evaluate((url) => peer.connect(url, { token: 'secret' }), relay.url)
    await relay.close()
    await untilIn(page, () => peer.status === 'offline')
    await write(page, 'offline', 1)
    const again = await startRelay({ token: 'secret', port: Number(new URL(relay.url).port) })
    await page.evaluate(() => store.synced().then(() => peer.stop()))
    await until(() => again.connections.length === 0)
  })

  test('a store that one tab drops closes in the other', async () => {
    const site = await startSite()
    const tabs = [await site.tab(), await site.tab()]
    for (const tab of tabs) await start(tab)
    await write(tabs[1], 'key', 1)
    await tabs[0].evaluate(() => store.drop())
    expect(await tabs[1].evaluate(() => store.put('late', 1).catch(({ code }) => code))).toBe('CLOSED')
    expect(await tabs[1].evaluate(() => peer.listStores())).toEqual([])
  })

  test('a tab that has yet to hear of a drop writes nothing into the store that was made anew', async () => {
    const site = await startSite()
    const [awake, asleep] = [await site.tab(), await site.tab()]
    await awake.evaluate(() => {
      const { postMessage } = BroadcastChannel.prototype
      BroadcastChannel.prototype.postMessage = function (message) {
        if (!Array.isArray(message)) postMessage.call(this, message)
      }
    })
    for (const tab of [awake, asleep]) await start(tab)
    await write(asleep, 'old', 3)
    await awake.evaluate(() => store.drop())
    await start(awake)
    await write(awake, 'new', 3)
    expect(await asleep.evaluate(() => store.put('late', 1).catch(({ code }) => code))).toBe('CLOSED')
    await untilIn(asleep, () => peer.listStores().then((stores) => !stores.some(({ open }) => open)))
    const keys = await asleep.evaluate(async () => Object.keys((await peer.keyvalue('settings')).all))
    expect(keys).toEqual(['new0', 'new1', 'new2'])
  })

  test('data of a newer layout is refused, and an open tab does not block the upgrade', async () => {
    const page = await (await startSite()).tab()
    await start(page)
    const code = await page.evaluate(async () => {
      await new Promise((resolve) => indexedDB.open('plaitdb', 2).addEventListener('success', resolve))
      return PlaitDB.createInstance().catch(({ code }) => code)
    })
    expect(code).toBe('UNSUPPORTED')
  })

  test('tabs share a private document and its awareness with no relay, and a closed one leaves its last keystrokes', async () => {
    const site = await startSite()
    const tabs = [await site.tab(), await site.tab()]
    for (const [index, tab] of tabs.entries()) {
      await tab.evaluate(async (name) => {
        window.store = await window.openDocument(await PlaitDB.createInstance(), 'notes', {
          private: true,
          batchMs: Infinity,
        })
        window.text = store.doc.getText('text')
        store.awareness.setLocalStateField('name', name)
      }, `tab${index}`)
    }
    await tabs[0].evaluate(() => text.insert(0, 'first'))
    await untilIn(tabs[1], () => text.toString() === 'first' && store.awareness.getStates().size === 2)
    await tabs[0].evaluate(() => text.insert(5, ' last'))
    await tabs[0].goto('about:blank')
    await untilIn(tabs[1], () => store.awareness.getStates().size === 1)
    await untilIn(tabs[1], () => text.length > 5)
    expect(await tabs[1].evaluate(() => text.toString())).toBe('first last')
  })

  test('a stock provider in a page edits with a peer in Node', async () => {
    const relay = await startRelay()
    const peer = await startPeer({ peers: [relay.url] })
    const store = await openDocument(peer, 'my notes', { write: [peer.identity.id, relay.id] })
    textOf(store).insert(0, 'node')
    await store.synced()
    const page = await (await startSite()).tab()
    await page.evaluate(
      ([url, room, ticket]) => {
        const doc = new Doc()
        const provider = new WebsocketProvider(`${url}/yjs`, room, doc, { params: { ticket }, disableBc: true })
        provider.once('sync', () => doc.getText('text').insert(4, ' page'))
      },
      [relay.url, store.id, await store.ticket()],
    )
    await until(() => read(store).length > 4)
    expect(read(store)).toBe('node page')
  })
})
