import { expect, onTestFinished, test } from 'vitest'
import { bundle, serve } from '../../scripts/browser/site.js'
import { inChromium, useBrowser } from '../support/browser.js'
import { read } from '../support/pages.js'
import { startRelay } from '../support/world.js'

inChromium('the code in the docs', () => {
  const browser = useBrowser()

  /** Runs one of a page's examples, as `wrap` makes it a program, with a relay of its own. */
  async function running(name, wrap, index = 0) {
    const [, code] = [...read(`docs/${name}`).matchAll(/```jsx?\n(.*?)```/gs)][index]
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

  test.each([
    [0, /^Add syncedTry it$/],
    [1, /^Acme: Ann\. Write this down:( [a-z]+){12}$/],
  ])('of react.md runs, in example %i', async (index, shown) => {
    const render =
      "import { createRoot } from 'react-dom/client'; createRoot(document.getElementById('root')).render(<App />)"
    const page = await running('react.md', (code) => code + render, index)
    await page.locator('button').click()
    await expect.poll(() => page.$eval('#root', (root) => root.textContent), { timeout: 60_000 }).toMatch(shown)
  })
})
