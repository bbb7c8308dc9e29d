// The example app, on two devices with a browser each.
import { fileURLToPath } from 'node:url'
import { build, preview } from 'vite'
import { expect, onTestFinished, test } from 'vitest'
import { inChromium, useBrowser } from '../support/browser.js'
import { run } from '../support/processes.js'
import { directory, startRelay, until } from '../support/world.js'

const root = fileURLToPath(new URL('../../examples/notes', import.meta.url))
const MARKUP = '<img src=x onerror="window.ran=1"><b>bold</b>'
const TODOS = '[aria-label=To-dos] li span'

/** A selector for the element with this role and accessible name. */
const named = (role, name) => `::-p-aria([role="${role}"][name="${name}"])`

const textsOf = (page, selector) => page.$$eval(selector, (all) => all.map((element) => element.textContent))
const untilShown = (page, selector, text) =>
  expect.poll(() => textsOf(page, selector), { timeout: 60_000 }).toContainEqual(expect.stringContaining(text))

/** The note's text, without the cursors of others. */
const textIn = async (page) =>
  (await page.waitForSelector(named('textbox', 'Text'))).evaluate((editor) => {
    const copy = editor.cloneNode(true)
    for (const cursor of copy.querySelectorAll('.cm-ySelectionCaret')) cursor.remove()
    return copy.textContent
  })

const untilText = (page, text) => expect.poll(() => textIn(page), { timeout: 60_000 }).toBe(text)
const click = (page, name) => page.locator(named('button', name)).click()
const untilStatus = (page, text) => untilShown(page, '[role=status]', text)
const field = (page, name) => page.waitForSelector(named('textbox', name))
const valueIn = async (page, name) => (await field(page, name)).evaluate(({ value }) => value)

/** Types at the note's `Home` or `End`. */
async function type(page, key, text) {
  const modifier = process.platform === 'darwin' ? 'Meta' : 'Control'
  await (await field(page, 'Text')).focus()
  await page.keyboard.down(modifier)
  await page.keyboard.press(key)
  await page.keyboard.up(modifier)
  await page.keyboard.type(text)
}

async function addTodo(page, text) {
  await page.locator(named('textbox', 'New to-do')).fill(text)
  await page.keyboard.press('Enter')
  await untilShown(page, TODOS, text)
}

inChromium('the notes app', () => {
  const [first, second] = [useBrowser(), useBrowser()]

  test('goes from an invite, through offline edits and a reload, to a revocation', async () => {
    const path = directory()
    const relay = await startRelay({ directory: path })
    const config = { root, logLevel: 'silent', build: { outDir: directory() } }
    await build(config)
    const proxy = { '/relay': { target: relay.url, ws: true } }
    const site = await preview({ ...config, preview: { host: '127.0.0.1', port: 0, proxy } })
    onTestFinished(() => site.close())

    const laptop = await first.open(site.resolvedUrls.local[0])
    await laptop.setViewport({ width: 1280, height: 720 })
    await click(laptop, 'New note')
    await (await field(laptop, 'Title')).type(MARKUP)
    await type(laptop, 'End', MARKUP)
    await addTodo(laptop, MARKUP)
    await click(laptop, 'Devices')
    await click(laptop, 'Invite a device')
    const phone = await second.open(await valueIn(laptop, 'Invite link'))
    await phone.setViewport({ width: 390, height: 780 })
    await click(laptop, 'Close')
    await phone.locator(named('textbox', 'Name of this device')).fill('<i>Phone</i>')
    await click(phone, 'Pair')
    await untilText(phone, MARKUP)
    await type(phone, 'End', ' both')
    await untilShown(laptop, '.cm-ySelectionInfo', '<i>Phone</i>')
    await untilText(laptop, `${MARKUP} both`)
    expect(await valueIn(phone, 'Title')).toEqual(MARKUP)
    expect(phone.url()).toEqual(site.resolvedUrls.local[0])

    await relay.close()
    for (const page of [laptop, phone]) await untilStatus(page, 'Offline')
    await type(laptop, 'Home', 'laptop ')
    await type(phone, 'End', ' phone')
    await phone.reload()
    await untilText(phone, `${MARKUP} both phone`)
    await click(phone, 'To-dos')
    await addTodo(phone, 'Made offline')
    await phone.locator('::-p-xpath(//li[contains(., "bold")]//input)').click()
    await click(phone, 'Notes')
    const port = Number(new URL(relay.url).port)
    await startRelay({ directory: path, port })
    const merged = `laptop ${MARKUP} both phone`
    for (const page of [laptop, phone]) await untilText(page, merged)
    await untilShown(laptop, 'li:has(:checked)', MARKUP)
    await click(laptop, 'Open')
    expect(await textsOf(laptop, TODOS)).toEqual(['Made offline'])

    await click(laptop, 'Devices')
    laptop.once('dialog', (dialog) => dialog.accept())
    await click(laptop, 'Revoke')
    await laptop.waitForSelector(named('button', 'Revoke'), { hidden: true })
    await click(laptop, 'Close')
    await untilShown(phone, '[role=alert]', 'This device was revoked')
    await type(laptop, 'End', ' secret')
    await addTodo(laptop, 'Secret')
    await laptop.reload()
    await untilStatus(laptop, 'synced')
    await phone.reload()
    await untilStatus(phone, 'synced')
    await type(phone, 'End', 'refused')
    expect(await textIn(laptop)).toBe(`${merged} secret`)
    expect(await textIn(phone)).toEqual(merged)
    expect(await phone.$$('::-p-text(Secret), ::-p-text(secret)')).toHaveLength(0)
    for (const page of [laptop, phone]) {
      expect(await page.evaluate(() => 'ran' in window)).toBe(false)
      expect(await page.evaluate(() => document.querySelector('img[src=x], b, i')?.outerHTML)).toBeUndefined()
    }
  })

  test('says so if a part that loads on demand does not come', async () => {
    const config = { root, logLevel: 'silent', build: { outDir: directory() } }
    await build(config)
    const site = await preview({ ...config, preview: { host: '127.0.0.1', port: 0 } })
    onTestFinished(() => site.close())
    const page = await first.open('about:blank')
    await page.setRequestInterception(true)
    page.on('request', (request) => (request.url().includes('/encryption-') ? request.abort() : request.continue()))
    await page.goto(site.resolvedUrls.local[0])
    await untilShown(page, '#root', 'Cannot load the code for private stores')
  })

  test('starts with its relay by one command', async () => {
    const env = { ...process.env, NO_COLOR: '1', NODE_ENV: 'development' }
    const app = run(
      process.execPath,
      [`${root}/start.js`, '--host', '127.0.0.1', '--port', '0', '--directory', directory()],
      { env },
    )
    const url = await until(
      () => /http:\S+/.exec(app.lines.join(' '))?.[0] ?? (app.done && Promise.reject(new Error(app.stderr))),
    )
    await untilStatus(await first.open(url), 'Online, synced')
    expect(app.stderr).toBe('')
  })
})
