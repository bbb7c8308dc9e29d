import { expect, test } from 'vitest'
import { inBrowsers, untilIn, useSite } from '../support/browser.js'
import { BlockStorage, CHUNK, device, digest, digestOf, noise } from '../support/files.js'
import { startRelay, until } from '../support/world.js'

inBrowsers('files in a page', (name) => {
  const startSite = useSite(
    `
    import { filesOf } from 'plaitdb/files'
    import { PlaitDB } from 'plaitdb'
    export { PlaitDB }
    export { show, seen } from './test/browser/react-page.jsx'
    export async function open(peers, address = 'site', options = {}) {
      window.peer = await PlaitDB.createInstance({ peers })
      window.store = await peer.keyvalue(address, options)
      window.files = filesOf(store)
      return store.id
    }
    export async function hashOf(source) {
      const hash = await crypto.subtle.digest('SHA-256', await new Response(await source).arrayBuffer())
      return Array.from(new Uint8Array(hash), (byte) => byte.toString(16).padStart(2, '0')).join('')
    }
    export const patterned = (size) => Uint8Array.from({ length: size }, (_, index) => index % 251)`,
    name,
  )
  const patterned = (size) => Uint8Array.from({ length: size }, (_, index) => index % 251)
  const size = 5 * CHUNK + 3

  test('a private file that is put offline goes up after a reload, and comes back by range', async () => {
    const storage = new BlockStorage()
    const [relay, page] = [await startRelay({ storage }), await (await startSite()).tab()]
    const options = { password: 'a long password' }
    const address = await page.evaluate((options) => open([], 'site', options), options)
    const refs = await page.evaluate(async (size) => {
      const file = new File([patterned(size)], 'roof.jpg', { type: 'image/jpeg' })
      return [await files.put(file), await files.put(file.stream())]
    }, size)
    expect(refs[0]).toMatchObject({ name: 'roof.jpg', type: 'image/jpeg', size })
    await page.reload()
    await page.evaluate(async (url) => void (await PlaitDB.createInstance({ peers: [url] })), relay.url)
    await until(() => storage.fileBytes > 2 * size)
    const reader = await device({ peers: [relay.url], address, store: options })
    for (const ref of refs) expect(await digestOf(reader.files.get(ref))).toBe(digest(patterned(size)))

    const ref = await reader.files.put(noise(size))
    await page.reload()
    await page.evaluate((url, address) => open([url], address), relay.url, address)
    const range = { start: CHUNK - 1, end: CHUNK + 1 }
    expect(await page.evaluate((ref, range) => hashOf(files.stream(ref, range)), ref, range)).toBe(
      digest(noise(size).subarray(range.start, range.end)),
    )
    expect((await page.evaluate((ref) => files.status(ref), ref)).localBytes).toBe(2 * CHUNK)
    expect(await page.evaluate((ref) => hashOf(files.get(ref)), ref)).toBe(digest(noise(size)))
    await reader.files.remove(ref)
    await untilIn(page, async (ref) => (await files.status(ref)).localBytes === 0, ref)
  })

  test('a tab leaves the put of another alone, and clears away that of one which has closed', async () => {
    const site = await startSite()
    const startPut = async (page) => {
      await page.evaluate(() => open([]))
      await page.evaluate((size) => {
        const stream = new ReadableStream({ start: (controller) => Object.assign(window, { controller }) })
        controller.enqueue(patterned(2 * size))
        window.putting = files.put(stream, { onProgress: (done) => Object.assign(window, { done }) })
      }, size)
      await untilIn(page, (least) => window.done >= least, 10 * CHUNK)
    }
    const [going, staying] = [await site.tab(), await site.tab()]
    await startPut(going)
    await startPut(staying)
    await going.close()
    await untilIn(
      staying,
      async () => (await navigator.locks.query()).held.filter(({ name }) => name.startsWith('file-')).length === 1,
    )
    const later = await site.tab()
    await later.evaluate(() => open([]).then(() => files.list()))
    await untilIn(later, () => {
      const { background } = peer.openStores
      return (
        background.files.openedFor(peer.openStores.replicaOf(store.address.root).log).stored.list.totals.loose === 1
      )
    })
    const ref = await staying.evaluate(() => controller.close() ?? putting)
    expect(await later.evaluate((ref) => hashOf(files.get(ref)), ref)).toBe(digest(patterned(2 * size)))
  })

  test('useFile gives an error while no peer has the file, then a URL, and revokes it', async () => {
    const [relay, page] = [await startRelay(), await (await startSite()).tab()]
    const author = await device({ peers: [relay.url] })
    await author.store.synced()
    await author.peer.hangUp(relay.url)
    const ref = await author.files.put(noise(size), { type: 'image/png' })
    const showFile = (file) =>
      page.evaluate(
        (File, url) => show({ File }, { options: { peers: [url] } }),
        { address: author.store.id, file },
        relay.url,
      )
    await showFile(ref)
    await untilIn(page, () => seen.file?.error?.code === 'NOT_FOUND')
    await author.peer.connect(relay.url)
    const url = await untilIn(page, () => seen.file.url)
    expect(await page.evaluate(() => [seen.file.progress, seen.file.error ?? null])).toEqual([1, null])
    await showFile({ ...ref, name: 'renamed' })
    expect(await page.evaluate((url) => fetch(url).then((response) => hashOf(response.body)), url)).toBe(
      digest(noise(size)),
    )
    await showFile(null)
    await untilIn(
      page,
      (url) =>
        fetch(url).then(
          () => false,
          () => !seen.file.url,
        ),
      url,
    )
  })
})
