// Node gets the package as a bundle. These tests import it by name, as a program does.
import { mkdirSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'
import { build } from 'esbuild'
import { expect, test } from 'vitest'
import { COMMAND, run, runCommand } from './support/processes.js'
import { directory } from './support/world.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const BUNDLE = join(root, 'dist', 'node')
const { exports } = JSON.parse(readFileSync(join(root, 'package.json')))

/** The time to compile the files of a start grows with their size. */
const START_LIMIT_BYTES = 1_200_000

/** A directory with these files, in which the package is installed. */
function project(files) {
  const path = directory()
  mkdirSync(join(path, 'node_modules'))
  symlinkSync(root, join(path, 'node_modules/plaitdb'), 'junction')
  for (const [name, text] of Object.entries(files)) writeFileSync(join(path, name), text)
  return path
}

async function outputOf(cwd, ...args) {
  const running = run(process.execPath, args, { cwd })
  await running.ended
  expect(running.stderr).toBe('')
  return running.lines
}

const TRACING = {
  'hooks.mjs': `import { appendFileSync } from 'node:fs'
    export function load(url, context, next) {
      if (url.startsWith('file:')) appendFileSync('loaded.txt', url + '\\n')
      return next(url, context)
    }`,
  'trace.mjs': `import { writeFileSync } from 'node:fs'
    import { createRequire, register } from 'node:module'
    register('./hooks.mjs', import.meta.url)
    const { cache } = createRequire(import.meta.url)
    process.on('exit', () => writeFileSync('required.json', JSON.stringify(Object.keys(cache))))`,
}

/** Runs a program in a project that has `TRACING`. Gives what it prints, and what it loads other than SQLite. */
async function trace(cwd, program, ...args) {
  const output = await outputOf(cwd, '--import', './trace.mjs', program, ...args)
  const read = (name) => readFileSync(join(cwd, name), 'utf8')
  const [, ...imported] = read('loaded.txt').trim().split('\n')
  const files = [...imported.map((url) => fileURLToPath(url)), ...JSON.parse(read('required.json'))].filter(
    (file) => !/@photostructure|node-gyp-build/.test(file),
  )
  return {
    output,
    names: files.map((file) => (dirname(file) === BUNDLE ? basename(file).replace(/-.{8}\.js$/, '') : file)).sort(),
    bytes: files.reduce((total, file) => total + statSync(file).size, 0),
  }
}

const FINDING = `import { PlaitDB } from 'plaitdb'
  import { Database } from 'plaitdb/database'
  async function main([kind, action]) {
    const peer = await PlaitDB.createInstance({ directory: 'data' })
    const db = await Database.init('shop', peer, { private: kind === 'private' })
    const users = await db.initCollection('users', { indexes: ['email'] })
    if (action === 'fill') await users.insertOne({ name: 'Ann', email: 'ann@example.com' })
    console.log((await users.findOne({ email: 'ann@example.com' })).name)
    await peer.stop()
  }
  main(process.argv.slice(2))`

const START = ['core', 'database', 'database.js', 'documents', 'index.js', 'rolldown-runtime']

test.each([
  ['public', START],
  ['private', [...START, 'encryption'].sort()],
])('a find in a %s database loads a few files of the bundle, and no package but SQLite', async (kind, expected) => {
  const cwd = project({ ...TRACING, 'find.mjs': FINDING })
  await outputOf(cwd, 'find.mjs', kind, 'fill')
  const { output, names, bytes } = await trace(cwd, 'find.mjs', kind)
  expect(output).toEqual(['Ann'])
  expect(names).toEqual(expected)
  expect(bytes).toBeLessThan(START_LIMIT_BYTES)
})

test('the command starts without the database engine', async () => {
  const { names } = await trace(project(TRACING), COMMAND, '--version')
  expect(names).toEqual(['command', 'command.js', 'core', 'documents', 'rolldown-runtime'])
})

test('each entry point has the exports of its module, and each class and function its name', async () => {
  const entries = Object.entries(exports).filter(([path, { types }]) => types && path !== './expo')
  const list = (paths) => `for (const path of ${JSON.stringify(paths)})
    for (const [key, value] of Object.entries(await import(path))) console.log(key, value?.name)`
  const cwd = project({
    'bundle.mjs': list(entries.map(([path]) => `plaitdb${path.slice(1)}`)),
    'modules.mjs': list(entries.map(([, entry]) => pathToFileURL(join(root, entry.default)))),
  })
  const bundled = await outputOf(cwd, 'bundle.mjs')
  expect(bundled).toContain('PlaitDB PlaitDB')
  expect(bundled).toEqual(await outputOf(cwd, 'modules.mjs'))
})

test('every entry point is in the bundle, so that none has classes of its own', () => {
  const outside = Object.entries(exports).filter(
    ([, { types, node }]) => types && !String(node?.default ?? node).startsWith('./dist/node/'),
  )
  expect(outside).toEqual([])
})

test("a relay's config file gets the command's classes", async () => {
  const config = `import { Identity } from 'plaitdb'
    const identity = Identity.fromSeed(new Uint8Array(32))
    export default { identity }`
  const cwd = project({ 'config.mjs': config })
  const relay = runCommand(['relay', '--port', '0', '--config', 'config.mjs'], { cwd })
  expect(await relay.line(0)).toMatch(/^ws:/)
})

test('a bundler that does not follow `module` can bundle the bundle, also as CommonJS', async () => {
  const cwd = project({ 'find.mjs': FINDING })
  const options = { bundle: true, platform: 'node', conditions: [], metafile: true, logLevel: 'error' }
  const { metafile } = await build({ ...options, absWorkingDir: cwd, entryPoints: ['find.mjs'], outfile: 'app.cjs' })
  expect(Object.keys(metafile.inputs)).toContainEqual(expect.stringMatching(/dist\/node\/index\.js$/))
  expect(await outputOf(cwd, 'app.cjs', 'private', 'fill')).toEqual(['Ann'])
})

test('each package in the bundle has its licence beside it', () => {
  const code = readdirSync(BUNDLE).map((name) => readFileSync(join(BUNDLE, name), 'utf8'))
  const packages = new Set(code.join('\n').match(/(?<=^\/\/.*node_modules\/)(@[^/]+\/)?[^/]+/gm))
  expect(packages).toContain('@noble/hashes')
  const licenses = readFileSync(join(BUNDLE, 'LICENSES.txt'), 'utf8')
  expect([...packages].filter((name) => !new RegExp(`^${name} \\d.*\\)\\n\\n\\s*\\S`, 'm').test(licenses))).toEqual([])
})
