// Drives WebKitGTK over WebDriver, since Puppeteer cannot. It has no headless mode, so it draws on a virtual display.
// Under WebDriver it always browses privately: its IndexedDB is in memory, and ends with the browser.
import { spawn } from 'node:child_process'
import { EventEmitter, once } from 'node:events'
import { createServer } from 'node:net'
import { setTimeout as delay } from 'node:timers/promises'
import { supervise } from './processes.js'

/** WebDriver runs one command at a time, so a call that waits in one page gives way to the others this often. */
const TURN_MS = 25
const POLL_MS = 20

async function freePort() {
  const server = createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

/** Runs in the page. Starts a call if it is given one, and answers with its outcome, or with none after `turnMs`. */
function takeTurn(id, turnMs, start, answer) {
  if (!globalThis.webDriverState) {
    const errors = []
    globalThis.webDriverState = { calls: new Map(), errors }
    addEventListener('error', ({ message }) => errors.push(message))
    addEventListener('unhandledrejection', ({ reason }) => errors.push(reason?.message ?? String(reason)))
  }
  const { calls, errors } = globalThis.webDriverState
  if (start) {
    const outcome = (async () => JSON.stringify({ value: await start() }))()
    calls.set(
      id,
      outcome.catch((error) => JSON.stringify({ failure: `${error}\n${error?.stack}` })),
    )
  }
  const call = calls.get(id) ?? JSON.stringify({ failure: 'The page navigated during the call' })
  Promise.race([call, new Promise((resolve) => setTimeout(resolve, turnMs))]).then((outcome) => {
    if (outcome) calls.delete(id)
    answer({ outcome, errors: errors.splice(0) })
  })
}

/** The methods of Puppeteer's `Page` that the tests of all browsers use, and its `pageerror` event. */
class WebKitPage extends EventEmitter {
  #send
  #calls = 0
  #isClosed = false

  constructor(send) {
    super()
    this.#send = send
  }

  async evaluate(code, ...args) {
    const id = this.#calls++
    const list = args.map((value) => JSON.stringify(value) ?? 'undefined')
    let start = typeof code === 'string' ? `() => (0, eval)(${JSON.stringify(code)})` : `() => (${code})(${list})`
    for (; ; start = 'undefined') {
      const script = `(${takeTurn})(${id}, ${TURN_MS}, ${start}, arguments[0])`
      const { outcome, errors } = await this.#send('POST', '/execute/async', { script, args: [] })
      for (const message of errors) this.emit('pageerror', new Error(message))
      if (!outcome) continue
      const { value, failure } = JSON.parse(outcome)
      if (failure) throw new Error(failure)
      return value
    }
  }

  goto(url) {
    return this.#leave('POST', '/url', { url })
  }

  reload() {
    return this.#leave('POST', '/refresh', {})
  }

  goBack() {
    return this.#leave('POST', '/back', {})
  }

  async close() {
    await this.#leave('DELETE', '/window')
    this.#isClosed = true
  }

  isClosed() {
    return this.#isClosed
  }

  /** A page's uncaught errors come with the answer to a call, so one is made before the page goes. */
  async #leave(...command) {
    await this.evaluate(() => {})
    await this.#send(...command)
  }
}

/** Starts the display and the driver, and adds a function that ends each to `stops`. Resolves to the driver's URL. */
async function startDriver({ webDriver, xvfb, profile }, stops) {
  const display = spawn(xvfb, ['-displayfd', '3', '-nolisten', 'tcp'], {
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'pipe'],
  })
  // On TERM it removes its socket.
  stops.push(supervise(display, 'TERM'))
  const number = String(Buffer.concat(await display.stdio[3].toArray())).trim()
  if (!number) throw new Error('Xvfb ended at its start')
  const port = await freePort()
  const env = { PATH: process.env.PATH, HOME: profile, DISPLAY: `:${number}`, WEBKIT_DISABLE_COMPOSITING_MODE: '1' }
  const driver = spawn(webDriver, [`--port=${port}`, '--host=127.0.0.1'], { detached: true, stdio: 'ignore', env })
  stops.push(supervise(driver))
  const url = `http://127.0.0.1:${port}`
  while (!(await fetch(`${url}/status`).catch(() => undefined))) {
    if (driver.exitCode !== null || driver.signalCode) throw new Error('WebKitWebDriver ended at its start')
    await delay(POLL_MS)
  }
  return url
}

async function request(method, url, body) {
  const { value } = await (await fetch(url, { method, body: body && JSON.stringify(body) })).json()
  if (value?.error) throw new Error(`WebDriver: ${value.error}. ${value.message}`)
  return value
}

async function startSession(driver) {
  const capabilities = { alwaysMatch: { timeouts: { script: 120_000 } } }
  const session = `${driver}/session/${(await request('POST', `${driver}/session`, { capabilities })).sessionId}`
  // The first window stays blank and open, since the session ends with its last one.
  const first = await request('GET', `${session}/window`)
  let current = first
  let queue = Promise.resolve()
  const sendTo = (handle) => (method, path, body) => {
    const answer = queue.then(async () => {
      if (current !== handle) await request('POST', `${session}/window`, { handle })
      current = handle
      return request(method, session + path, body)
    })
    queue = answer.catch(() => {})
    return answer
  }
  return async function newPage() {
    const { handle } = await sendTo(first)('POST', '/window/new', { type: 'window' })
    return new WebKitPage(sendTo(handle))
  }
}

export async function launchWebKit(options) {
  const stops = []
  const close = async () => {
    while (stops.length > 0) await stops.pop()()
  }
  try {
    return { newPage: await startSession(await startDriver(options, stops)), close }
  } catch (error) {
    await close()
    throw error
  }
}
