// Bundles an Expo app from the packed project, compiles it with Hermes, and runs its tests with no phone.
const { deepStrictEqual } = require('node:assert')
const { execFileSync } = require('node:child_process')
const { copyFileSync, mkdirSync, readFileSync, rmSync } = require('node:fs')

process.chdir(__dirname)
const env = { ...process.env, EXPO_OFFLINE: '1', EXPO_NO_TELEMETRY: '1' }
const run = (command, ...args) =>
  execFileSync(command, args, { env, encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] })
const NPM_FLAGS = ['--prefer-offline', '--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error']

function install() {
  rmSync('build', { recursive: true, force: true })
  mkdirSync('build')
  const tarball = run('npm', 'pack', '../..', '--silent', '--pack-destination', 'build').trim().split('\n').at(-1)
  run('npm', 'ci', ...NPM_FLAGS)
  run('npm', 'install', '--no-save', ...NPM_FLAGS, `./build/${tarball}`)
  copyFileSync('../../test/support/storage/storage-suite.js', 'build/storage-suite.js')
  copyFileSync('../../test/support/text-cases.js', 'build/text-cases.js')
}

function bundle() {
  const output = ['--bundle-output', 'build/app.js', '--sourcemap-output', 'build/app.map']
  const release = ['--platform', 'android', '--dev', 'false', '--minify', 'false']
  run('node_modules/.bin/expo', 'export:embed', '--entry-file', 'app/index.js', ...release, ...output)
  const { sources } = JSON.parse(readFileSync('build/app.map', 'utf8'))
  const variants = sources.flatMap(
    (file) => /plaitdb\/dist\/.*\/((?:platform|backend|ciphers)-\w+)/.exec(file)?.[1] ?? [],
  )
  deepStrictEqual(variants.sort(), ['backend-noble', 'backend-web', 'ciphers-noble', 'platform-browser'])
  const ofNode = sources.filter((file) =>
    /plaitdb\/dist\/(.*node|relay|storage\/(directory|level))|_modules\/ws\//.test(file),
  )
  deepStrictEqual(ofNode, [])
  const hermesc = `node_modules/hermes-compiler/hermesc/${process.platform === 'darwin' ? 'osx' : 'linux64'}-bin/hermesc`
  run(hermesc, '-w', '-O0', '-emit-binary', '-out', 'build/app.hbc', 'build/app.js')
  console.log(`Metro bundled ${sources.length} files, and Hermes compiled them.`)
}

async function test() {
  const { runApp } = require('./run-app.js')
  const seed = Number(process.env.SEED ?? Date.now() % 2 ** 31)
  for (const [name, engine] of Object.entries(require('./engines.js'))) {
    const { passed, failures } = await runApp(engine, readFileSync('build/app.js', 'utf8'), seed)
    console.log([`${name}, with SEED=${seed}: ${passed.length} tests passed.`, ...failures].join('\n'))
    if (failures.length > 0 || passed.length === 0) process.exitCode = 1
  }
}

// Name steps to repeat only those.
const steps = process.argv.length > 2 ? process.argv.slice(2) : ['install', 'bundle', 'test']
if (steps.includes('install')) install()
if (steps.includes('bundle')) bundle()
if (steps.includes('test')) test()
