import { readFileSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { bundle, serve } from '../../scripts/browser/site.js'
import { inChromium, useBrowser } from '../support/browser.js'
import { startRelay } from '../support/world.js'

inChromium('the code in the docs', () => {
  const browser = useBrowser()

  /** Runs a page's first example, as `wrap` makes it a program, with a relay of its own. */
  async function running(name, wrap) {
    const [, code] = /```jsx?\n(.*?)```/s.exec(readFileSync(new URL(`../../docs/${name}`, import.meta.url), 'utf8'))
    const site = await serve(await bundle(wrap(code.replace('ws://127.0.0.1:7420', (await startRelay()).url))))
    onTestFinished(site.close)
    return browser.open(site.url)
  }

  test('of browser.md runs', async () => {
    const page = await running('browser.md', (code) => `${code.replace('\n', '\nexport async function main() {')}}`)
    const [message] = await Promise.all([
      new Promise((resolve) => page.on('console', (message) => message.type() === 'log' && resolve(message))),
      page.evaluate(() => main()),
    ])
    expect(message.text()).toBe('dark')
  })

  test('of react.md runs', async () => {
    const render =
      "import { createRoot } from 'react-dom/client'; createRoot(document.getElementById('root')).render(<App />)"
    const page = await running('react.md', (code) => code + render)
    await page.locator('button').click()
    await expect
      .poll(() => page.$eval('#root', (root) => root.textContent), { timeout: 60_000 })
      .toBe('Add syncedTry it')
  })
})
