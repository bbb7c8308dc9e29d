// Starts an installed browser. Chromium and Firefox give Puppeteer's pages, and WebKit gives a part of their methods.
import puppeteer from 'puppeteer-core'
import { findProgram, supervise } from './processes.js'
import { launchWebKit } from './webkit.js'

const chromium = process.env.CHROMIUM ?? findProgram('chromium', 'chromium-browser', 'google-chrome')
const firefox = process.env.FIREFOX ?? findProgram('firefox-esr', 'firefox')
const [webDriver, xvfb] = [findProgram('WebKitWebDriver'), findProgram('Xvfb')]

const TIMEOUT_MS = 120_000

// Each window would otherwise load pages that no test sees, which is a fifth to two fifths of the cost of opening it.
const CHROMIUM_TOOLBAR_PAGES = [
  'WebUIOmniboxPopup',
  'WebUIOmniboxAimPopup',
  'WebUIOmniboxFullPopup',
  'InitialWebUI',
  'PreloadTopChromeWebUI',
].join(',')
const FIREFOX_NO_PRELOADING = { 'dom.ipc.processPrelaunch.enabled': false, 'browser.newtab.preload': false }

async function launchWithPuppeteer(options) {
  const browser = await puppeteer.launch({ timeout: TIMEOUT_MS, protocolTimeout: 0, ...options })
  const kill = supervise(browser.process())
  return {
    // A window each, since a browser slows the timers of a tab that is behind another, and draws no frames for it.
    async newPage() {
      const page = await browser.newPage({ type: 'window' })
      page.setDefaultTimeout(TIMEOUT_MS)
      return page
    },
    close: () => browser.close().finally(kill),
  }
}

// Chromium and Firefox call their makers' servers at each start, so they are kept from resolving any name.
const launchChromium = (profile) =>
  launchWithPuppeteer({
    executablePath: chromium,
    userDataDir: profile,
    args: [
      '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE ::ffff:7f00:1, EXCLUDE localhost',
      '--no-proxy-server',
      '--disable-quic',
      '--disable-component-update',
      `--disable-features=${CHROMIUM_TOOLBAR_PAGES}`,
      ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
    ],
  })

const launchFirefox = (profile, preferences) =>
  launchWithPuppeteer({
    browser: 'firefox',
    executablePath: firefox,
    userDataDir: profile,
    extraPrefsFirefox: {
      'network.dns.disabled': true,
      'network.proxy.type': 0,
      ...FIREFOX_NO_PRELOADING,
      ...preferences,
    },
  })

/**
 * `launch(profile)` takes a directory, and resolves to `{ newPage(), close() }`. Firefox's takes preferences too.
 * `needs` says what to install where `isInstalled` is false.
 */
export const BROWSERS = {
  Chromium: { isInstalled: Boolean(chromium), needs: 'chromium, or give its path in CHROMIUM', launch: launchChromium },
  Firefox: { isInstalled: Boolean(firefox), needs: 'firefox-esr, or give its path in FIREFOX', launch: launchFirefox },
  WebKit: {
    isInstalled: Boolean(webDriver && xvfb),
    needs: 'webkit2gtk-driver and xvfb',
    launch: (profile) => launchWebKit({ webDriver, xvfb, profile }),
  },
}
