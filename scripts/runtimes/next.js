import { deepStrictEqual, doesNotMatch, match, ok } from 'node:assert'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { BROWSERS } from '../browser/launch.js'
import { env, run } from './run.js'

const NEXT = 'node_modules/next/dist/bin/next'

/** Calls `use` with the URL of the built app, and then stops that as a host would, with no word to PlaitDB. */
async function serving(project, use) {
  const args = [NEXT, 'start', '--hostname', '127.0.0.1', '--port', '0']
  const server = spawn(process.execPath, args, { cwd: project, env, stdio: ['ignore', 'pipe', 'pipe'] })
  const closed = once(server, 'close')
  let [printed, complaints] = ['', '']
  server.stderr.on('data', (text) => {
    complaints += text
  })
  try {
    await new Promise((resolve, reject) => {
      closed.then(() => reject(new Error('Next.js did not start')))
      server.stdout.on('data', (text) => {
        printed += text
        if (printed.includes('Ready')) resolve()
      })
    })
    await use(/http:\/\/127\.0\.0\.1:\d+/.exec(printed)[0])
  } finally {
    server.kill('SIGKILL')
    await closed
    deepStrictEqual(complaints, '')
  }
}

const request = (url, method) => fetch(url, { method, signal: AbortSignal.timeout(60_000) })
const count = async (url) => (await request(`${url}/count`, 'POST')).json()

/** The page's peer gets the server's count and its next one, and the server gets the page's write. */
async function checkPage(project, url) {
  const browser = await BROWSERS.Chromium.launch(mkdtempSync(join(project, '../profile-')))
  try {
    const page = await browser.newPage()
    const errors = []
    page.on('pageerror', (error) => errors.push(error.message))
    const shows = (text) =>
      page.waitForFunction((text) => document.querySelector('button')?.textContent === text, {}, text)
    await page.goto(url)
    await shows('Count 2')
    await page.click('button')
    await shows('Count 12')
    await count(url)
    await shows('Count 13')
    const deadline = Date.now() + 60_000
    for (let calls = 4; (await count(url)) !== calls + 10; calls++) ok(Date.now() < deadline, 'the click did not sync')
    deepStrictEqual(errors, [])
  } finally {
    await browser.close()
  }
}

/** Builds the app in next/, which has no configuration, with `--turbopack` or `--webpack`. */
export async function checkNext(project, bundler) {
  for (const name of ['.next', 'data']) rmSync(join(project, name), { recursive: true, force: true })
  const { stdout, stderr } = await run(project, process.execPath, NEXT, 'build', bundler)
  doesNotMatch(stdout + stderr, /warning/i)
  await serving(project, async (url) => {
    match(await (await request(url, 'GET')).text(), /<body>.*Starting/)
    deepStrictEqual(await count(url), 1)
  })
  await serving(project, async (url) => {
    deepStrictEqual(await count(url), 2)
    await checkPage(project, url)
  })
}
