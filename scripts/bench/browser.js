// The rows that run in Chromium. Each measure starts a new browser, on a profile on disk.
import { deepStrictEqual } from 'node:assert'
import { fileURLToPath } from 'node:url'
import { BROWSERS } from '../browser/launch.js'
import { bundle, serve } from '../browser/site.js'
import { newDirectory, start } from './harness.js'
import { recordsOf } from './workload.js'

const RECORDS = 10_000

const resolveDir = fileURLToPath(new URL('.', import.meta.url))

/** Runs one step of `pages/steps.js`, and checks that every record is then there. */
async function inPage(site, profile, step, argument) {
  const browser = await BROWSERS.Chromium.launch(profile)
  try {
    const page = await browser.newPage()
    await page.goto(site.url)
    const records = recordsOf(RECORDS)
    const ms = await page.evaluate(
      ([step, json, argument]) => steps[step](JSON.parse(json), argument),
      [step, JSON.stringify(records), argument],
    )
    deepStrictEqual(JSON.parse(await page.evaluate(() => steps.contents())), Object.fromEntries(records))
    return ms
  } finally {
    await browser.close()
  }
}

/** Milliseconds for each kind of work. */
export async function inBrowser(system) {
  const contents = `import { open } from './pages/${system}.js'; import { stepsOf } from './pages/steps.js'
    export const steps = stepsOf(open)`
  const site = await serve(await bundle(contents, { resolveDir, minify: true }))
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
