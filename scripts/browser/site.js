// Starts the installed Chromium and serves it a bundle on loopback, for the tests and the benchmark.
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createServer } from 'node:http'
import { delimiter, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { chromium } from 'playwright-core'

const NAMES = ['chromium', 'chromium-browser', 'google-chrome']
const candidates = (process.env.PATH ?? '').split(delimiter).flatMap((path) => NAMES.map((name) => join(path, name)))

/** Unset where none is installed. */
export const executablePath = process.env.CHROMIUM ?? candidates.find((path) => existsSync(path))

/** A name for loopback that is no secure context, so that its pages have no `crypto.subtle`. */
export const PLAIN_HOST = 'plain.test'

/** With a profile on disk, since IndexedDB stays in memory without one. Only loopback can be reached. */
export function launch(profile, options) {
  const rules = `--host-resolver-rules=MAP ${PLAIN_HOST} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost`
  return chromium.launchPersistentContext(profile, { executablePath, args: [rules, '--disable-quic'], ...options })
}

/** `contents` is a module. All that it exports becomes global. */
export async function bundle(
  contents,
  { resolveDir = fileURLToPath(new URL('../..', import.meta.url)), ...options } = {},
) {
  const { outputFiles } = await build({
    stdin: { contents, resolveDir, loader: 'jsx' },
    bundle: true,
    write: false,
    jsx: 'automatic',
    globalName: 'exported',
    footer: { js: 'Object.assign(globalThis, exported)' },
    ...options,
  })
  return outputFiles[0].text
}

export async function serve(script) {
  const server = createServer(({ url }, response) => {
    const isScript = url === '/script.js'
    response.writeHead(200, { 'content-type': `${isScript ? 'text/javascript' : 'text/html'}; charset=utf-8` })
    response.end(isScript ? script : '<!doctype html><div id="root"></div><script src="/script.js"></script>')
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const close = () => new Promise((resolve) => server.close(resolve).closeAllConnections())
  return { url: `http://127.0.0.1:${server.address().port}`, close }
}
