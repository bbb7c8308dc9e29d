import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, onTestFinished } from 'vitest'
import { bundle, executablePath, launch, serve } from '../../scripts/browser/chromium.js'
import { until } from './world.js'

/** A suite that needs Chromium. Without one it is skipped, unless `REQUIRE_BROWSER` is set, as it is in CI. */
export function inChromium(name, define) {
  if (executablePath) return describe(name, define)
  if (process.env.REQUIRE_BROWSER) throw new Error('No Chromium is installed, and REQUIRE_BROWSER is set')
  console.warn(`Skipped for want of a browser: ${name}. Install Chromium, or give its path in CHROMIUM.`)
  return describe.skip(name, define)
}

/** One browser with an empty profile, for a whole suite. */
export function useBrowser(options) {
  const browser = {}
  let profile
  beforeAll(async () => {
    profile = mkdtempSync(join(tmpdir(), 'plaitdb-profile-'))
    browser.context = await launch(profile, options)
  })
  afterAll(async () => {
    await browser.context?.close()
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 })
  })
  /** A tab that closes with the test, which fails if the page had an uncaught error. */
  browser.open = async (url) => {
    const page = await browser.context.newPage()
    const errors = []
    page.on('pageerror', ({ message }) => errors.push(message))
    onTestFinished(async () => {
      await page.close()
      expect(errors).toEqual([])
    })
    await page.goto(url)
    return page
  }
  return browser
}

/** Gives a function that starts a site with the module's exports as globals. Its port, and so its storage, is new. */
export function useSite(contents) {
  const browser = useBrowser()
  const ports = new Set()
  let script
  beforeAll(async () => {
    script = await bundle(contents)
  })
  return async function startSite() {
    const { url, close } = await serve(script)
    onTestFinished(close)
    if (ports.size === ports.add(url).size) return startSite()
    return { url, context: browser.context, tab: (at = url) => browser.open(at) }
  }
}

export const untilIn = (page, condition, argument) => until(() => page.evaluate(condition, argument))
