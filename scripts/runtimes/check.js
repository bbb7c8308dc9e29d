// Installs the packed project outside the checkout, and tries it in each runtime, in a bundle and in Next.js.
// The arguments are further builds of Node to try, oldest first. `--only PATTERN` picks checks by name.
import { deepStrictEqual, match } from 'node:assert'
import { cpSync, existsSync, mkdirSync, mkdtempSync, realpathSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { checkBundles } from './bundles.js'
import { checkNext } from './next.js'
import { run } from './run.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { only: { type: 'string', default: '' } },
})
const here = fileURLToPath(new URL('.', import.meta.url))
const checkout = join(here, '../..')
const root = realpathSync(mkdtempSync(join(tmpdir(), 'plaitdb-runtimes-')))
process.on('exit', () => rmSync(root, { recursive: true, force: true }))
const [project, elsewhere] = [join(root, 'project'), join(root, 'elsewhere')]

async function install() {
  for (const directory of [project, elsewhere]) mkdirSync(directory)
  for (const name of ['package.json', 'package-lock.json']) cpSync(join(here, name), join(project, name))
  for (const name of ['programs', 'next']) cpSync(join(here, name), project, { recursive: true })
  const [{ stdout }] = await Promise.all([
    run(checkout, 'npm', 'pack', '--silent', '--pack-destination', root),
    run(project, 'npm', 'ci', '--no-audit', '--no-fund'),
  ])
  await run(project, 'npm', 'install', '--no-audit', '--no-fund', join(root, stdout.trim().split('\n').at(-1)))
  for (const name of ['sodium-native', '@photostructure/sqlite', 'classic-level']) {
    deepStrictEqual(existsSync(join(project, 'node_modules', name, 'prebuilds')), true, `${name} has no binaries`)
    deepStrictEqual(existsSync(join(project, 'node_modules', name, 'build')), false, `${name} was compiled`)
  }
}

/** Anything on stderr fails it, so that no runtime's warning reaches an app's users. */
async function checkScenario(command) {
  const directory = mkdtempSync(join(root, 'scenario-'))
  const fixtures = join(checkout, 'test/fixtures/format-1')
  const { stdout, stderr } = await run(project, ...command, 'scenario.js', directory, fixtures, ...command)
  deepStrictEqual(stderr, '')
  match(stdout, /\ndone\n$/)
  const get = [
    'node_modules/plaitdb/dist/cli/main.js',
    'get',
    'values',
    'text',
    '--directory',
    join(directory, 'fsync'),
  ]
  deepStrictEqual({ ...(await run(project, ...command, ...get)) }, { stdout: 'Zoë 🙂\n', stderr: '' })
}

/** The project's own tests of what each runtime brings with it: its SQLite, and its Ed25519. */
async function checkSuites(command) {
  const files = ['test/storage/conformance.test.js', 'test/crypto/signatures.test.js']
  const options = ['--maxWorkers', '1', '--testNamePattern', '^(?!PostgreSQL|memory)']
  await run(checkout, ...command, 'node_modules/vitest/vitest.mjs', 'run', ...options, ...files)
}

const nodes = [process.execPath, ...positionals.map((path) => resolve(path))]
const installed = (name) => join(project, 'node_modules/.bin', name)
const runtimes = {
  Bun: [installed('bun'), '--no-install'],
  Deno: [installed('deno'), 'run', '--allow-all', '--no-lock', '--node-modules-dir=manual'],
}
for (const node of nodes) runtimes[`Node ${(await run(here, node, '--version')).stdout.trim()}`] = [node]

const checks = Object.entries({
  async 'Next.js, with Turbopack and with webpack'() {
    await checkNext(project, '--turbopack')
    await checkNext(project, '--webpack')
  },
  'An imitation of Electron': () => checkScenario([nodes.at(-1), '--import', './as-electron.js']),
  'A server bundled by esbuild': () => checkBundles(project, elsewhere, new Set([nodes[0], nodes.at(-1)])),
})
for (const [name, command] of Object.entries(runtimes)) {
  checks.push([name, () => checkScenario(command).then(() => checkSuites(command))])
}
const waiting = checks.filter(([name]) => name.match(values.only))
if (waiting.length === 0) throw new Error(`No check is named ${values.only}`)

async function work() {
  while (waiting.length > 0) {
    const [name, check] = waiting.shift()
    const start = performance.now()
    try {
      await check()
      console.log(`${name}: passed in ${Math.round((performance.now() - start) / 1000)} s`)
    } catch (error) {
      console.error(`${name}: failed`, error)
      process.exitCode = 1
    }
  }
}

await install()
await Promise.all([work(), work()])
