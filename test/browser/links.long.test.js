import { expect, test } from 'vitest'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { startProxy } from '../support/network/wire.js'
import { randomForTest } from '../support/seed.js'
import { startPeer, startRelay } from '../support/world.js'

inBrowsers('the links of a page', (browser) => {
  const startSite = useSite("export { PlaitDB } from 'plaitdb'", browser)

  test("the browser's offline event takes the peer offline at once, and it comes back", async () => {
    const [relay, page] = [await startRelay(), await (await startSite()).tab()]
    const said = await page.evaluate(async (url) => {
      self.peer = await PlaitDB.createInstance({ storage: 'memory' })
      await peer.connect(url)
      dispatchEvent(new Event('offline'))
      await Promise.resolve()
      return { status: peer.status, reason: peer.connections[0].error?.message }
    }, relay.url)
    expect(said.status).toBe('offline')
    expect(said.reason).toContain('this device is offline')
    await untilIn(page, () => peer.status === 'online')
  })

  test('a large value comes down and goes up over connections that never last for all of it', async () => {
    const relay = await startRelay()
    const store = await (await startPeer({ peers: [relay.url] })).keyvalue('photos', { write: ['*'] })
    await store.put('down', randomForTest().bytes(250_000))
    await store.synced()
    let carried = 0
    const proxy = await startProxy(relay.url, ({ type, data }) => {
      carried = type === 'hello' ? 0 : carried + data.length
      return carried > 100_000 ? 'cut' : undefined
    })
    const page = await (await startSite()).tab()
    await page.evaluate(
      async (url, address) => {
        const copy = await (await PlaitDB.createInstance({ storage: 'memory', peers: [url] })).open(address)
        await copy.synced()
        await copy.put('up', copy.get('down'))
        await copy.synced()
      },
      proxy.url,
      store.id,
    )
    await store.synced()
    expect(Buffer.compare(store.get('up'), store.get('down'))).toBe(0)
    expect(proxy.connections).toBeGreaterThan(2)
  })
})
