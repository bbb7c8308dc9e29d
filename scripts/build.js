// Builds dist/, unless it is up to date. Checks can therefore run side by side, although each starts with a build.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { fileURLToPath } from 'node:url'

const inRoot = (path) => fileURLToPath(new URL(`../${path}`, import.meta.url))
const compiler = fileURLToPath(new URL('./bin/tsc', import.meta.resolve('typescript/package.json')))

const INPUTS = [
  'src',
  'package.json',
  'package-lock.json',
  'tsconfig.json',
  ...readdirSync(inRoot('scripts')).flatMap((name) => (name.startsWith('build') ? [`scripts/${name}`] : [])),
]
/** Outside dist/, which is published. */
const STAMP = inRoot('node_modules/.cache/plaitdb-build')
/** npm's list of what is installed, which can differ from the lockfile. */
const INSTALLED = 'node_modules/.package-lock.json'

/** Of the names, modes and contents of these files, and of all files in these directories. */
function hashOf(...paths) {
  const hash = createHash('sha256')
  function add(path) {
    const stats = statSync(inRoot(path), { throwIfNoEntry: false })
    if (stats?.isDirectory()) for (const name of readdirSync(inRoot(path)).sort()) add(`${path}/${name}`)
    else if (stats) hash.update(`${path}\0${stats.mode}\0${stats.size}\0`).update(readFileSync(inRoot(path)))
  }
  for (const path of paths) add(path)
  return hash.digest('hex')
}

async function build() {
  const { buildNode } = await import('./build-node.js')
  const { buildCommonJs } = await import('./build-commonjs.js')
  rmSync(STAMP, { force: true })
  rmSync(inRoot('dist'), { recursive: true, force: true })
  try {
    execFileSync(process.execPath, [compiler, '--project', inRoot('tsconfig.json')], { stdio: 'inherit' })
  } catch {
    process.exit(1)
  }
  await buildNode(inRoot(''))
  await buildCommonJs(inRoot(''))
  chmodSync(inRoot('dist/cli/main.js'), 0o755)
}

// Hashed before the build, so that an edit made during it causes another.
const inputs = hashOf(...INPUTS, INSTALLED)
const stamp = () => `${inputs} ${hashOf('dist')}\n`

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== stamp()) {
  await build()
  mkdirSync(dirname(STAMP), { recursive: true })
  writeFileSync(STAMP, stamp())
}
