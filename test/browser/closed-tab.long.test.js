// An edit that a Yjs store has shown outlasts its tab.
import { expect, test } from 'vitest'
import { YJS } from '../../src/base/limits.ts'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { mutate, randomForTest } from '../support/seed.js'
import { times, until } from '../support/world.js'

/** All of this runs in the page. */
const SCRIPT = `
  import { Identity, PlaitDB } from 'plaitdb'
  import { openDocument } from 'plaitdb/yjs'
  export { Identity }

  export async function start({ peer: peerOptions, address = 'notes', ...options } = {}) {
    window.peer = await PlaitDB.createInstance(peerOptions)
    window.failures = []
    peer.events.on('error', ({ code }) => failures.push(code))
    window.store = await openDocument(peer, address, options)
    return store.id
  }
  export const shown = () => store.doc.getText('text').toString()
  export const notes = () => Object.entries(localStorage)

  /** Each letter in a task of its own. */
  export async function type(letters) {
    for (const letter of letters) {
      store.doc.getText('text').insert(shown().length, letter)
      await new Promise((resolve) => setTimeout(resolve))
    }
  }

  export async function entries() {
    let count = 0
    for await (const _ of store.history()) count++
    return count
  }

  /** From now on no write reaches IndexedDB, as in a page that is closing. */
  export function stopStoring() {
    store.log.storage.append = () => new Promise(() => {})
  }`

inBrowsers('a tab that is closed while typing', (name) => {
  const startSite = useSite(SCRIPT, name)
  /** For what needs the DevTools protocol, or does not depend on the browser. */
  const testInChromium = test.runIf(name === 'Chromium')

  async function openTab(site, options) {
    const tab = await site.tab()
    await tab.evaluate((options) => start(options), options)
    return tab
  }

  /** Types into a new tab, which stores none of it. */
  async function tabWithUnstored(site, letters, options) {
    const tab = await openTab(site, options)
    await tab.evaluate((letters) => {
      stopStoring()
      return type(letters)
    }, letters)
    return tab
  }

  /** The notes as a page sees them that has no store open. */
  async function notesOf(site, count) {
    const tab = await site.tab()
    await untilIn(tab, (count) => notes().length >= count, count)
    return tab
  }

  /** Types in a window of its own process, which closes itself while its last edit waits for the next entry. */
  async function typeAndClose(site, opener, options, prepare = () => {}) {
    // WebKit opens no window for a script without a click, which its driver here cannot make.
    const popup = name === 'WebKit' ? await site.tab() : await popupOf(opener, `${site.url}/popup`)
    await untilIn(popup, () => Boolean(window.start))
    await popup.evaluate((options) => start({ ...options, batchMs: 3_600_000 }).then(() => type(['first'])), options)
    await untilIn(popup, async () => (await entries()) === 1)
    await prepare(popup)
    await popup.evaluate(() => type([' last']))
    if (name === 'WebKit') return popup.close()
    // The window may be gone before it has answered.
    await popup.evaluate(() => void setTimeout(close, 60)).catch(() => {})
  }

  async function popupOf(opener, url) {
    await opener.evaluate((url) => void open(url, '_blank', 'noopener'), url)
    return until(async () => (await opener.browser().pages()).find((page) => page.url() === url))
  }

  test.each([false, true])('shows in the tab that opened it (private: %s)', async (isPrivate) => {
    const site = await startSite()
    const opener = await openTab(site, { private: isPrivate })
    await typeAndClose(site, opener, { private: isPrivate })
    await untilIn(opener, () => shown() === 'first last' && notes().length === 0)
    await opener.reload()
    await opener.evaluate((options) => start(options), { private: isPrivate })
    expect(await opener.evaluate(() => shown())).toBe('first last')
  })

  testInChromium('shows there also with a processor that is six times slower', async () => {
    const site = await startSite()
    const opener = await openTab(site, { private: true })
    await typeAndClose(site, opener, { private: true }, (popup) => popup.emulateCPUThrottling(6))
    await untilIn(opener, () => shown().length >= 10)
    expect(await opener.evaluate(() => shown())).toBe('first last')
  })

  test('shows at the next open, as one entry, and is encrypted until then', async () => {
    const site = await startSite()
    const tab = await tabWithUnstored(site, ['a secret', ' text'], { private: true })
    await tab.close()
    const next = await notesOf(site, 2)
    const stored = await next.evaluate(() => notes().map(([key, value]) => key + value + atob(value)))
    expect(stored.join()).not.toMatch(/secret|text/)
    await next.evaluate(() => start())
    expect(await next.evaluate(() => shown())).toBe('a secret text')
    await untilIn(next, () => notes().length === 0)
    expect(await next.evaluate(() => entries())).toBe(1)
  })

  test('shows in an open tab, however long the closed one meant to wait', async () => {
    const site = await startSite()
    const other = await openTab(site)
    const tab = await tabWithUnstored(site, 'text', { batchMs: 3_600_000 })
    await tab.goto('about:blank')
    await untilIn(other, () => shown().length >= 4)
    expect(await other.evaluate(() => shown())).toBe('text')
  })

  test('shows in an open tab also if its own has stopped with no event', async () => {
    const site = await startSite()
    const other = await openTab(site)
    await tabWithUnstored(site, ['text'])
    await untilIn(other, () => shown() !== '')
    expect(await other.evaluate(() => shown())).toBe('text')
  })

  test('typing beside another tab still shares entries, and leaves no notes', async () => {
    const site = await startSite()
    const [tab, other] = [await openTab(site, { batchMs: 3_600_000 }), await openTab(site)]
    const since = Date.now()
    await tab.evaluate(() => type('x'.repeat(40)).then(() => store.flush()))
    await untilIn(other, () => shown().length === 40)
    expect(await tab.evaluate(() => notes())).toEqual([])
    const takenOver = Math.floor((Date.now() - since) / YJS.noteDueMs)
    expect(await other.evaluate(() => entries())).toBeLessThanOrEqual(2 + takenOver)
  })

  testInChromium('a note of edits that were stored after all makes no entry', async () => {
    const tab = await openTab(await startSite(), { batchMs: 3_600_000 })
    await tab.evaluate(async () => {
      await type('text')
      const noted = notes()
      await peer.stop()
      for (const [key, value] of noted) localStorage.setItem(key, value)
    })
    expect(await tab.evaluate(() => notes().length)).toBeGreaterThan(0)
    await tab.evaluate(() => start().then(() => store.flush()))
    expect(await tab.evaluate(() => shown())).toBe('text')
    expect(await tab.evaluate(() => entries())).toBe(2)
    expect(await tab.evaluate(() => notes())).toEqual([])
  })

  testInChromium(
    'another identity, or another directory, neither shows nor removes a note, but a drop removes it',
    async () => {
      const site = await startSite()
      const tab = await tabWithUnstored(site, ['text'], { write: ['*'] })
      const address = await tab.evaluate(() => store.id)
      await tab.close()
      const next = await notesOf(site, 1)
      await next.evaluate(() => start({ peer: { directory: 'other' }, write: ['*'] }).then(() => store.drop()))
      await next.evaluate(async (address) => start({ peer: { identity: await Identity.create() }, address }), address)
      expect(await next.evaluate(() => shown())).toBe('')
      expect(await next.evaluate(() => notes().length)).toBeGreaterThan(0)
      await next.evaluate(() => store.drop())
      expect(await next.evaluate(() => notes())).toEqual([])
    },
  )

  testInChromium("a revoked writer's note is not written, until the revocation is undone", async () => {
    const site = await startSite()
    const owner = await openTab(site)
    const [address, secret] = await owner.evaluate(async () => {
      window.writer = await Identity.create()
      await store.access.grant('write', writer.id)
      return [store.id, await writer.export()]
    })
    const asWriter = (tab) =>
      tab.evaluate(
        async (address, secret) => start({ peer: { identity: await Identity.import(secret) }, address }),
        address,
        secret,
      )
    const tab = await site.tab()
    await asWriter(tab)
    await tab.evaluate(() => {
      stopStoring()
      return type(['text'])
    })
    await tab.close()
    const revocation = await owner.evaluate(() => store.access.revoke('write', writer.id))
    const next = await notesOf(site, 1)
    await asWriter(next)
    expect(await next.evaluate(() => shown())).toBe('')
    expect(await next.evaluate(() => failures)).toEqual([])
    await owner.evaluate((revocation) => store.access.undo(revocation), revocation)
    await next.reload()
    await asWriter(next)
    expect(await next.evaluate(() => shown())).toBe('text')
  })

  testInChromium("a note under a password's identity needs the password, and no particular device", async () => {
    const site = await startSite()
    const tab = await openTab(site, { password: 'correct horse' })
    const address = await tab.evaluate(() => peer.stop().then(() => store.id))
    const startAsStranger = (options) =>
      tab.evaluate(async (options) => start({ peer: { identity: await Identity.create() }, ...options }), options)
    await startAsStranger({ address, password: 'correct horse' })
    await tab.evaluate(() => {
      stopStoring()
      return type(['text'])
    })
    await tab.reload()
    await startAsStranger({ address })
    expect(await tab.evaluate(() => shown())).toBe('')
    await startAsStranger({ address, password: 'correct horse' })
    expect(await tab.evaluate(() => shown())).toBe('text')
  })

  testInChromium('a store in memory leaves nothing', async () => {
    const tab = await tabWithUnstored(await startSite(), 'text', { peer: { storage: 'memory' } })
    expect(await tab.evaluate(() => notes())).toEqual([])
  })

  test.each(['is too large for a note', 'meets a full localStorage'])(
    'an edit that %s is stored at once',
    async (why) => {
      const tab = await openTab(await startSite(), { batchMs: 3_600_000 })
      await tab.evaluate(() => type('a'))
      await untilIn(tab, async () => (await entries()) === 1)
      await tab.evaluate(async (isLarge) => {
        for (let size = isLarge ? 0 : 1 << 22, count = 0; size > 0; ) {
          try {
            localStorage.setItem(String(count++), 'x'.repeat(size))
          } catch {
            size >>= 1
          }
        }
        await type(['b'.repeat(isLarge ? 1_200_000 : 1)])
      }, why.includes('large'))
      await untilIn(tab, async () => (await entries()) === 2)
      expect(await tab.evaluate(() => failures)).toEqual([])
    },
  )

  testInChromium.each([false, true])(
    'a damaged note is reported, and the others are taken (private: %s)',
    async (isPrivate) => {
      const random = randomForTest()
      const site = await startSite()
      await (await tabWithUnstored(site, ['text'], { private: isPrivate })).close()
      const next = await notesOf(site, 1)
      const [[key, value]] = await next.evaluate(() => notes())
      const mutated = times(40, (at) =>
        at % 2 === 0
          ? Buffer.from(mutate(random, Buffer.from(value, 'base64'))).toString('base64')
          : `!${Buffer.from(mutate(random, Buffer.from(value))).toString('latin1')}`,
      ).filter((damaged) => damaged !== value)
      await next.evaluate(
        (key, mutated) => {
          for (const [at, value] of mutated.entries()) localStorage.setItem(key + at, value)
          return start()
        },
        key,
        mutated,
      )
      expect(await next.evaluate(() => shown())).toBe('text')
      expect(await next.evaluate(() => failures)).toEqual(mutated.map(() => 'DAMAGED'))
      await untilIn(next, () => notes().length === 0)
    },
  )

  testInChromium('an edit that a full quota kept out of IndexedDB outlasts a reload', async () => {
    const site = await startSite()
    const tab = await site.tab()
    const session = await tab.createCDPSession()
    await session.send('Storage.overrideQuotaForOrigin', { origin: site.url, quotaSize: 1_000_000 })
    const length = await tab.evaluate(async () => {
      await start()
      const letters = () => String.fromCharCode(...crypto.getRandomValues(new Uint8Array(20_000)).map((at) => at & 127))
      while (failures.length === 0) await type([letters()]).then(() => store.flush().catch(() => {}))
      return shown().length
    })
    tab.on('dialog', (dialog) => dialog.accept())
    await tab.reload()
    await tab.evaluate(() => start())
    expect(await tab.evaluate(() => shown().length)).toBe(length)
  })
})
