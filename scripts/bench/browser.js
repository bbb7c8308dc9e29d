// The rows that run in Chromium. Each measure starts a new browser, on a profile on disk.
import { deepStrictEqual } from 'node:assert'
import { fileURLToPath } from 'node:url'
import { BROWSERS } from '../browser/launch.js'
import { bundle, serve } from '../browser/site.js'
import { serveDocuments } from './collections.js'
import { newDirectory, start } from './harness.js'
import { finish } from './measures.js'
import { docBatchesOf, docOf, ENTRIES, recordsOf } from './workload.js'

const RECORDS = 10_000

const resolveDir = fileURLToPath(new URL('.', import.meta.url))

const siteOf = async (contents) => serve(await bundle(contents, { resolveDir, minify: true }))

async function withPage(site, profile, work) {
  const browser = await BROWSERS.Chromium.launch(profile)
  try {
    const page = await browser.newPage()
    await page.goto(site.url)
    return await work(page)
  } finally {
    await browser.close()
  }
}

/** Runs one step of `pages/steps.js`, and checks that every record is then there. */
const inPage = (site, profile, step, argument) =>
  withPage(site, profile, async (page) => {
    const records = recordsOf(RECORDS)
    const ms = await page.evaluate(
      ([step, json, argument]) => steps[step](JSON.parse(json), argument),
      [step, JSON.stringify(records), argument],
    )
    deepStrictEqual(JSON.parse(await page.evaluate(() => steps.contents())), Object.fromEntries(records))
    return ms
  })

/** Milliseconds for each kind of work. */
export async function inBrowser(system) {
  const contents = `import { open } from './pages/${system}.js'; import { stepsOf } from './pages/steps.js'
    export const steps = stepsOf(open)`
  const site = await siteOf(contents)
  const source = await start(system)
  await source.step('write', 'awaited', RECORDS)
  const written = newDirectory()
  const ms = {
    awaited: await inPage(site, written, 'awaited'),
    reopen: await inPage(site, written, 'reopen'),
    batches: await inPage(site, newDirectory(), 'batches'),
    sync: await inPage(site, newDirectory(), 'download', await source.step('serve')),
  }
  await Promise.all([source.stop(), site.close()])
  return ms
}

/** Milliseconds for each step of `pages/documents.js`, all on the profile that the first one fills. */
export async function documentsInBrowser() {
  const [site, profile] = [await siteOf("export * as steps from './pages/documents.js'"), newDirectory()]
  const run = async (expected, ...call) => {
    const { ms, docs, count } = await withPage(site, profile, (page) =>
      page.evaluate(([step, ...args]) => steps[step](...args), call),
    )
    deepStrictEqual([docs, count], [expected, ENTRIES])
    return ms
  }
  const byName = [...docBatchesOf(ENTRIES)].flat().sort((a, b) => (a.name < b.name ? -1 : 1))
  const [page, wanted] = [byName.slice(0, 20), docOf(7)]
  const { source, address } = await serveDocuments(ENTRIES)
  const syncTask = await run(page, 'sync', address)
  await finish(source)
  const ms = {
    syncTask,
    firstPage: await run(page, 'firstPage', address.id, {}),
    firstPageOnDemand: await run(page, 'firstPage', address.id, { preload: false }),
    indexTask: await run([wanted], 'buildIndex', address.id, wanted.note),
  }
  await site.close()
  return ms
}
