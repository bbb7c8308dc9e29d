// Serves a bundle to a browser on loopback, for the tests and the benchmark.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'

/** 127.0.0.1, spelled so that no browser takes it for a secure context. Its pages have no `crypto.subtle`. */
export const PLAIN_HOST = '[::ffff:7f00:1]'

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
