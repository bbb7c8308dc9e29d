// Suites that run in browsers. `BROWSERS=Firefox,WebKit npx vitest run FILE` runs a file in only those.
//
// In every browser a page has `evaluate`, `goto`, `reload`, `goBack` and `close`, as in Puppeteer. Pass and return only
// what JSON can hold. In Chromium and Firefox it is Puppeteer's page, with all its other methods.
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { afterAll, beforeAll, describe, expect, onTestFinished } from 'vitest'
import { BROWSERS } from '../../scripts/browser/launch.js'
import { bundle, serve } from '../../scripts/browser/site.js'
import { until } from './world.js'

const ALL = Object.keys(BROWSERS)
const CHOSEN = process.env.BROWSERS?.split(',') ?? ALL
if (CHOSEN.some((name) => !ALL.includes(name))) throw new Error(`BROWSERS takes ${ALL}, and not ${CHOSEN}`)

/**
 * Defines a suite once for each browser, and gives `define` that browser's name.
 * One that is not installed is skipped, unless `REQUIRE_BROWSER` is set, as it is in CI.
 */
export function inBrowsers(title, define, names = ALL) {
  for (const name of names) {
    const { isInstalled, needs } = BROWSERS[name]
    if (!isInstalled && process.env.REQUIRE_BROWSER) {
      throw new Error(`${name} is missing, and REQUIRE_BROWSER is set. Install ${needs}.`)
    }
    if (!isInstalled) console.warn(`Skipped for want of ${name}: ${title}. Install ${needs}.`)
    describe.runIf(isInstalled && CHOSEN.includes(name))(`${title}, in ${name}`, () => define(name))
  }
}

/** For a suite that is about no browser in particular, or that needs the DevTools protocol. */
export const inChromium = (title, define) => inBrowsers(title, define, ['Chromium'])

/** One browser with an empty profile, for a whole suite. */
export function useBrowser(name = 'Chromium', preferences = {}) {
  let browser
  let profile
  beforeAll(async () => {
    profile = mkdtempSync(join(tmpdir(), 'plaitdb-profile-'))
    browser = await BROWSERS[name].launch(profile, preferences)
  }, 180_000)
  afterAll(async () => {
    await browser?.close()
    rmSync(profile, { recursive: true, force: true, maxRetries: 5 })
  })
  return {
    get profile() {
      return profile
    },
    /** A tab that closes with the test, which fails if the page had an uncaught error. */
    async open(url) {
      const page = await browser.newPage()
      const errors = []
      // Firefox reports a WebSocket that fails to connect as an error of the page, although the page has handled it.
      page.on('pageerror', ({ message }) => /can’t establish a connection/.test(message) || errors.push(message))
      onTestFinished(async () => {
        if (!page.isClosed()) await page.close()
        expect(errors).toEqual([])
      })
      await page.goto(url)
      return page
    },
  }
}

/** Gives a function that starts a site with the module's exports as globals. Its port, and so its storage, is new. */
export function useSite(contents, browserName, preferences) {
  const browser = useBrowser(browserName, preferences)
  const ports = new Set()
  let script
  beforeAll(async () => {
    script = await bundle(contents)
  })
  return async function startSite() {
    const { url, close } = await serve(script)
    onTestFinished(close)
    if (ports.size === ports.add(url).size) return startSite()
    return { url, profile: browser.profile, tab: (at = url) => browser.open(at) }
  }
}

export const untilIn = (page, condition, ...args) =>
  until(() => page.evaluate(condition, ...args), { subject: condition })
