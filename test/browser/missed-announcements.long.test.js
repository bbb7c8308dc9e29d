// What a tab does about changes of other tabs whose announcement does not come.
import { expect, test } from 'vitest'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'

async function start() {
  window.peer = await PlaitDB.createInstance()
  window.store = await peer.keyvalue('settings')
}

/** As for a tab that is closed between each commit and its announcement. */
function announceNothing() {
  const { postMessage } = BroadcastChannel.prototype
  BroadcastChannel.prototype.postMessage = function (message) {
    if (typeof message === 'boolean') postMessage.call(this, message)
  }
}

/** Keeps the page from looking by the clock, so that a test shows what else makes it look. */
function neverPoll() {
  const { setTimeout } = window
  window.setTimeout = (callback, delayMs) => (delayMs >= 1000 ? 0 : setTimeout(callback, delayMs))
}

inBrowsers('a tab that is not told', (name) => {
  const startSite = useSite("export { PlaitDB } from 'plaitdb'", name)

  async function tabOf(site, ...steps) {
    const tab = await site.tab()
    for (const step of [...steps, start]) await tab.evaluate(step)
    return tab
  }

  test('shows the first write of another, and the last write of one that is closed', async () => {
    const site = await startSite()
    const [reader, writer] = [await tabOf(site), await tabOf(site, announceNothing)]
    await writer.evaluate(() => store.put('first', 1))
    await untilIn(reader, () => store.get('first') === 1)
    await writer.evaluate(() => store.put('last', 2))
    await writer.close()
    await untilIn(reader, () => store.get('last') === 2)
    expect(await reader.evaluate(() => store.all)).toEqual({ first: 1, last: 2 })
  })

  test.each([
    ['with entries', () => store.put('old', 1)],
    ['that is empty', () => {}],
  ])('refuses a write to a dropped store %s, though it knows of no other tab', async (_, fill) => {
    const site = await startSite()
    const silence = () => {
      BroadcastChannel.prototype.postMessage = () => {}
    }
    const writer = await tabOf(site, neverPoll)
    await writer.evaluate(fill)
    await (await tabOf(site, silence)).evaluate(() => store.drop())
    const outcome = await writer.evaluate(() => store.put('late', 1).catch(({ message }) => message))
    expect(outcome).toBe('The store was dropped by another tab')
  })

  // The other two take a page out of the cache when a message comes for it.
  test.runIf(name === 'WebKit')('catches up when it returns from the page cache, and is heard again', async () => {
    const site = await startSite()
    const cached = await tabOf(site, neverPoll)
    await cached.evaluate(() => store.put('first', 1))
    await cached.goto(`${site.url}/other`)
    const other = await tabOf(site, neverPoll)
    await other.evaluate(() => store.put('away', 2))
    await cached.goBack()
    await untilIn(cached, () => window.store?.get('away') === 2)
    await other.evaluate(() => store.put('theirs', 3))
    await untilIn(cached, () => store.get('theirs') === 3)
    await cached.evaluate(() => store.put('mine', 4))
    await untilIn(other, () => store.get('mine') === 4)
    expect(await other.evaluate(() => store.all)).toEqual({ first: 1, away: 2, theirs: 3, mine: 4 })
  })

  test('leaves no poll behind once its peer has stopped', async () => {
    const tab = await tabOf(await startSite(), () => {
      const { setTimeout, clearTimeout } = window
      window.timers = new Set()
      window.setTimeout = (callback, delayMs) => {
        const timer = setTimeout(() => {
          timers.delete(timer)
          callback()
        }, delayMs)
        // WebDriver has longer ones of its own.
        if (delayMs >= 1000 && delayMs <= 10_000) timers.add(timer)
        return timer
      }
      window.clearTimeout = (timer) => {
        timers.delete(timer)
        clearTimeout(timer)
      }
    })
    await untilIn(tab, () => timers.size > 0)
    expect(await tab.evaluate(() => peer.stop().then(() => timers.size))).toBe(0)
  })
})
