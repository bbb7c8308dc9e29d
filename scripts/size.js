// Bundles the package for browsers with Vite's defaults, prints the sizes, and fails if the core has outgrown its limit.
import { fileURLToPath } from 'node:url'
import { gzipSync } from 'node:zlib'
import { build } from 'vite'

const CORE_LIMIT_BYTES = 70_000
const root = fileURLToPath(new URL('..', import.meta.url))
const input = `${root}size-entry.js`

/** The chunks of a page that uses every export of the core, and of these entry points. React is the app's own. */
async function chunksWith(...entries) {
  const lines = ['plaitdb', ...entries].map((entry, at) => `import * as e${at} from '${entry}'; self.e${at} = e${at}`)
  const page = {
    name: 'page',
    resolveId: (id) => (id === input ? id : null),
    load: (id) => (id === input ? lines.join('\n') : null),
  }
  const options = { write: false, rolldownOptions: { input, external: ['react'] } }
  const { output } = await build({ root, configFile: false, logLevel: 'warn', plugins: [page], build: options })
  return output
}

/** What loads at the start, with the on-demand parts of these names. */
function bytesOf(chunks, ...parts) {
  const loaded = new Set(chunks.filter(({ isEntry, name }) => isEntry || parts.includes(name)))
  for (const chunk of loaded) for (const other of chunks) if (chunk.imports.includes(other.fileName)) loaded.add(other)
  return [...loaded].reduce((total, { code }) => total + gzipSync(code, { level: 9 }).length, 0)
}

const show = (name, bytes) => console.log(`${name.padEnd(40)}${(bytes / 1000).toFixed(1).padStart(6)} kB`)
const chunks = await chunksWith()
const core = bytesOf(chunks)
show('plaitdb, at the start', core)
const PARTS = {
  'the first connection': ['sync-manager', 'browser-sockets', 'background', 'void-scan'],
  'a store that has files': ['store-files'],
  'a private store or a passphrase': ['encryption', 'passphrase-lock'],
  'an invite': ['invitations', 'join'],
  "a log with an account's statements": ['roster'],
  'a recovery phrase': ['recovery-phrase'],
  'reading the past': ['history'],
  'a change feed': ['changes'],
  'erasing and compacting': ['checkpoints', 'reading', 'receipts', 'replace-records', 'closed-pruning'],
  'damage to repair': ['scrub', 'reattach'],
}
for (const [use, parts] of Object.entries(PARTS)) show(`  + ${use}`, bytesOf(chunks, ...parts) - core)
show('plaitdb, all of it', bytesOf(chunks, ...chunks.map(({ name }) => name)))
const [database, yjs, files, accounts] = ['plaitdb/database', 'plaitdb/yjs', 'plaitdb/files', 'plaitdb/accounts']
for (const [entry, ...beside] of [
  [database],
  ['plaitdb/plugins', database],
  [yjs],
  [files],
  [accounts],
  ['plaitdb/react', database, yjs, files, accounts],
]) {
  show(`+ ${entry}`, bytesOf(await chunksWith(...beside, entry)) - bytesOf(await chunksWith(...beside)))
}
if (core > CORE_LIMIT_BYTES) {
  console.error(`The core is ${core} bytes, minified and gzipped. The limit is ${CORE_LIMIT_BYTES}.`)
  process.exit(1)
}
