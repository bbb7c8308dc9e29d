// The example app, on two devices with a browser each.
import { fileURLToPath } from 'node:url'
import { build, preview } from 'vite'
import { expect, onTestFinished, test } from 'vitest'
import { inChromium, useBrowser } from '../support/browser.js'
import { run } from '../support/processes.js'
import { directory, startRelay, until } from '../support/world.js'

const root = fileURLToPath(new URL('../../examples/notes', import.meta.url))
const MARKUP = '<img src=x onerror="window.ran=1"><b>bold</b>'

/** The note's text, without the cursors of others. */
const textIn = (page) =>
  page.getByLabel('Text', { exact: true }).evaluate((editor) => {
    const copy = editor.cloneNode(true)
    for (const cursor of copy.querySelectorAll('.cm-ySelectionCaret')) cursor.remove()
    return copy.textContent
  })

const untilText = (page, text) => expect.poll(() => textIn(page), { timeout: 60_000 }).toBe(text)
const click = (page, name) => page.getByRole('button', { name, exact: true }).click()
const untilStatus = (page, text) => page.getByRole('status').getByText(text).waitFor()

async function type(page, key, text) {
  await page.getByLabel('Text', { exact: true }).press(key)
  await page.keyboard.type(text)
}

async function addTodo(page, text) {
  await page.getByLabel('New to-do').fill(text)
  await page.keyboard.press('Enter')
  await page.getByRole('checkbox', { name: text }).waitFor()
}

inChromium('the notes app', () => {
  const [first, second] = [useBrowser(), useBrowser({ viewport: { width: 390, height: 780 } })]

  test('goes from an invite, through offline edits and a reload, to a revocation', async () => {
    const path = directory()
    const relay = await startRelay({ directory: path })
    const config = { root, logLevel: 'silent', build: { outDir: directory() } }
    await build(config)
    const proxy = { '/relay': { target: relay.url, ws: true } }
    const site = await preview({ ...config, preview: { host: '127.0.0.1', port: 0, proxy } })
    onTestFinished(() => site.close())

    const laptop = await first.open(site.resolvedUrls.local[0])
    await click(laptop, 'New note')
    await laptop.getByLabel('Title').pressSequentially(MARKUP)
    await type(laptop, 'ControlOrMeta+End', MARKUP)
    await addTodo(laptop, MARKUP)
    await click(laptop, 'Devices')
    await click(laptop, 'Invite a device')
    const phone = await second.open(await laptop.getByLabel('Invite link').inputValue())
    await click(laptop, 'Close')
    await phone.getByLabel('Name of this device').fill('<i>Phone</i>')
    await click(phone, 'Pair')
    await untilText(phone, MARKUP)
    await type(phone, 'ControlOrMeta+End', ' both')
    await laptop.locator('.cm-ySelectionInfo').getByText('<i>Phone</i>').waitFor()
    await untilText(laptop, `${MARKUP} both`)
    expect([await phone.getByLabel('Title').inputValue(), phone.url()]).toEqual([MARKUP, site.resolvedUrls.local[0]])

    await relay.close()
    for (const page of [laptop, phone]) await untilStatus(page, 'Offline')
    await type(laptop, 'ControlOrMeta+Home', 'laptop ')
    await type(phone, 'ControlOrMeta+End', ' phone')
    await phone.reload()
    await untilText(phone, `${MARKUP} both phone`)
    await click(phone, 'To-dos')
    await addTodo(phone, 'Made offline')
    await phone.getByRole('checkbox', { name: MARKUP }).click()
    await click(phone, 'Notes')
    const port = Number(new URL(relay.url).port)
    await startRelay({ directory: path, port })
    const merged = `laptop ${MARKUP} both phone`
    for (const page of [laptop, phone]) await untilText(page, merged)
    await laptop.getByRole('checkbox', { name: MARKUP, checked: true }).waitFor()
    await click(laptop, 'Open')
    expect(await laptop.getByLabel('To-dos').locator('li span').allTextContents()).toEqual(['Made offline'])

    await click(laptop, 'Devices')
    laptop.once('dialog', (dialog) => dialog.accept())
    await click(laptop, 'Revoke')
    await laptop.getByRole('button', { name: 'Revoke' }).waitFor({ state: 'detached' })
    await click(laptop, 'Close')
    await phone.getByRole('alert').getByText('This device was revoked').waitFor()
    await type(laptop, 'ControlOrMeta+End', ' secret')
    await addTodo(laptop, 'Secret')
    await laptop.reload()
    await untilStatus(laptop, 'synced')
    await phone.reload()
    await untilStatus(phone, 'synced')
    await type(phone, 'ControlOrMeta+End', 'refused')
    expect([await textIn(laptop), await textIn(phone), await phone.getByText('Secret').count()]).toEqual([
      `${merged} secret`,
      merged,
      0,
    ])
    for (const page of [laptop, phone])
      expect(await page.evaluate(() => [window.ran, document.querySelector('img[src=x], b, i')])).toEqual([
        undefined,
        null,
      ])
  })

  test('says so if a part that loads on demand does not come', async () => {
    const config = { root, logLevel: 'silent', build: { outDir: directory() } }
    await build(config)
    const site = await preview({ ...config, preview: { host: '127.0.0.1', port: 0 } })
    onTestFinished(() => site.close())
    const page = await first.open('about:blank')
    await page.route('**/privacy-*.js', (route) => route.abort())
    await page.goto(site.resolvedUrls.local[0])
    await expect
      .poll(() => page.locator('#root').textContent(), { timeout: 60_000 })
      .toContain('Cannot load the code for private stores')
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
