// Code that loads on demand, as bundlers split it, and data that comes in a browser's own streams.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { fileURLToPath } from 'node:url'
import * as esbuild from 'esbuild'
import * as vite from 'vite'
import { expect, onTestFinished, test } from 'vitest'
import { bundle, serve } from '../../scripts/browser/site.js'
import { inBrowsers, untilIn, useBrowser } from '../support/browser.js'
import { startRelay } from '../support/world.js'

const input = fileURLToPath(new URL('loading-page.js', import.meta.url))

async function withVite(options) {
  const rollupOptions = { input, output: { entryFileNames: 'main.js' } }
  const { output } = await vite.build({
    configFile: false,
    logLevel: 'silent',
    build: { write: false, rollupOptions, ...options },
  })
  return new Map(output.map(({ fileName, code }) => [`/${fileName}`, code]))
}

async function withEsbuild() {
  const options = {
    entryPoints: { main: input },
    bundle: true,
    splitting: true,
    format: 'esm',
    outdir: '/',
    write: false,
  }
  return new Map((await esbuild.build(options)).outputFiles.map(({ path, text }) => [path, text]))
}

/** A site whose network fails while `isDown` is set. */
async function startSite(files) {
  const site = { isDown: false }
  const server = createServer(({ url, socket }, response) => {
    if (site.isDown) return socket.destroy()
    const script = files.get(url)
    response.writeHead(200, { 'content-type': `${script ? 'text/javascript' : 'text/html'}; charset=utf-8` })
    response.end(script ?? '<!doctype html><script type="module" src="/main.js"></script>')
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => new Promise((resolve) => server.close(resolve).closeAllConnections()))
  return Object.assign(site, { url: `http://127.0.0.1:${server.address().port}` })
}

inBrowsers('loading', (name) => {
  const browser = useBrowser(name)

  /** A page that has failed to connect, and to open a private store, and whose network is then back. */
  async function afterOutage(files) {
    const [site, relay] = [await startSite(files), await startRelay()]
    const page = await browser.open(site.url)
    await untilIn(page, () => Boolean(window.peer))
    site.isDown = true
    await page.evaluate((url) => void peer.connect(url), relay.url)
    expect(await page.evaluate(() => openPrivate())).toContain('Cannot load the code for private stores')
    await untilIn(page, () => peer.connections.some(({ error }) => error))
    site.isDown = false
    return page
  }

  test.each([
    ['esbuild', withEsbuild],
    name === 'Firefox' ? ['Vite without preloading', () => withVite({ modulePreload: false })] : ['Vite', withVite],
  ])('a part that %s has split off, and that failed to load, comes once the network is back', async (_, split) => {
    const page = await afterOutage(await split())
    expect(await page.evaluate(() => openPrivate())).toBe('opened')
    await untilIn(page, () => peer.status === 'online')
  })

  // It remembers the failed preload of each file that the part imports, and a page cannot change those URLs.
  test.runIf(name === 'Firefox')(
    "after Vite's preloading has failed, the error advises a reload, which helps",
    async () => {
      const page = await afterOutage(await withVite())
      expect(await page.evaluate(() => openPrivate())).toContain('reload the page')
      await page.reload()
      await untilIn(page, () => Boolean(window.peer))
      expect(await page.evaluate(() => openPrivate())).toBe('opened')
    },
  )

  test('documents are imported from a stream', async () => {
    const site = await serve(await bundle("export { PlaitDB } from 'plaitdb'; export * from 'plaitdb/database'"))
    onTestFinished(site.close)
    const docs = await (await browser.open(site.url)).evaluate(async () => {
      const items = await (await Database.init('shop', await PlaitDB.createInstance())).initCollection('items')
      const start = (controller) => {
        for (const _id of [1, 2]) controller.enqueue({ _id })
        controller.close()
      }
      await items.importStream(new ReadableStream({ start }))
      return items.find({})
    })
    expect(docs).toEqual([{ _id: 1 }, { _id: 2 }])
  })

  test("a backup is restored from a file's stream", async () => {
    const site = await serve(await bundle("export { PlaitDB } from 'plaitdb'; export * from 'plaitdb/backup'"))
    onTestFinished(site.close)
    const contents = await (await browser.open(site.url)).evaluate(async () => {
      const [peer, other] = [await PlaitDB.createInstance(), await PlaitDB.createInstance({ directory: 'other' })]
      const store = await peer.keyvalue('notes')
      await store.put('key', 1)
      const parts = []
      await backup(peer, (bytes) => parts.push(bytes))
      await restore(other, new File(parts, 'all.car').stream())
      return (await other.open(store.id)).all
    })
    expect(contents).toEqual({ key: 1 })
  })
})
