// Bundles each entry point for browsers, prints its size, and fails if the core has outgrown its limit.
import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { build } from 'esbuild'

const CORE_LIMIT_BYTES = 60_000
const resolveDir = fileURLToPath(new URL('..', import.meta.url))

/** Parts that load on demand are counted too. React is the app's own. */
async function sizeOf(...entries) {
  const contents = entries.map((entry, index) => `export * as part${index} from '${entry}'`).join('\n')
  const options = { bundle: true, minify: true, format: 'esm', external: ['react'], write: false }
  const { outputFiles } = await build({ ...options, stdin: { contents, resolveDir } })
  return gzipSync(outputFiles[0].contents).length
}

const core = await sizeOf('plaitdb')
const show = (name, bytes) => console.log(`${name.padEnd(18)} ${(bytes / 1000).toFixed(1)} kB`)
show('plaitdb', core)
for (const entry of process.argv.slice(2)) show(`+ ${entry}`, (await sizeOf('plaitdb', entry)) - core)
if (core > CORE_LIMIT_BYTES) {
  console.error(`The core is ${core} bytes, minified and gzipped. The limit is ${CORE_LIMIT_BYTES}.`)
  process.exit(1)
}
