import { readdirSync, readFileSync } from 'node:fs'
import { sep } from 'node:path'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'

const source = (path) => fileURLToPath(new URL(`./src/${path}`, import.meta.url))
const inRoot = (path) => new URL(path, import.meta.url)

const FILES = readdirSync(inRoot('test'), { recursive: true })
  .filter((path) => path.endsWith('.test.js'))
  .map((path) => `test/${path.replaceAll(sep, '/')}`)

/**
 * Importing and warming up src/ takes seconds, so test files share a process and its modules. A file gets its own if it
 * replaces a module or a global, or uses what src/ keeps for a whole process: warnings given, types and the default peer.
 */
const NEEDS_OWN_PROCESS =
  /\bvi\s*\.(?!fn\b|wait)|recordWarnings|addDatabaseType|AvionDB|DatabaseConfig|listDatabases|^\/\/ Needs its own process/m
const isIsolated = (file) => NEEDS_OWN_PROCESS.test(readFileSync(inRoot(file), 'utf8'))

// Node 20 parses these certificates at every start, which can double the time it takes. Tests start many processes, and
// reach only loopback.
delete process.env.NODE_EXTRA_CA_CERTS

// By default V8 spends much of a test's time on compiling and on collecting young objects. It does so on other threads,
// which is free only while a core is idle. Bun and Deno, which run some of the tests, do not take Node's flags.
const V8_FLAGS =
  process.versions.bun || process.versions.deno
    ? []
    : ['--max-inlined-bytecode-size-cumulative=200', '--max-semi-space-size=64']

/** Vitest starts the largest files first. The simulator's are small but run longest, and would end alone on one core. */
class SimulatorFirst extends BaseSequencer {
  async sort(files) {
    const rank = ({ moduleId }) => (moduleId.includes('/test/simulator/') ? 0 : 1)
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b))
  }
}

// A project that extended the root would inherit `maxWorkers` as its own, and so ignore the flag `--maxWorkers`.
const project = (test) => ({
  resolve: {
    alias: {
      '#ciphers': source('crypto/encryption/ciphers-node.ts'),
      '#crypto': source('crypto/backend-node.ts'),
      '#import-url': source('base/import-url.ts'),
      '#platform': source('peer/platform-node.ts'),
    },
  },
  test: {
    hookTimeout: 60_000,
    expect: { requireAssertions: true },
    execArgv: V8_FLAGS,
    provide: { v8Flags: V8_FLAGS },
    // The cache does not notice a moved file or a new tsconfig.json, so it is only for a checkout that does not change.
    experimental: { fsModuleCache: Boolean(process.env.CACHE_MODULES) },
    ...test,
  },
})

const projects = (name, files, testTimeout) => [
  project({ name, include: files.filter((file) => !isIsolated(file)), isolate: false, testTimeout }),
  project({ name: `${name}-isolated`, include: files.filter(isIsolated), testTimeout }),
]
const isLong = (file) => file.endsWith('.long.test.js')
const [QUICK, LONG] = [FILES.filter((file) => !isLong(file)), FILES.filter(isLong)]

export default defineConfig({
  test: {
    maxWorkers: '100%',
    sequence: { sequencer: SimulatorFirst },
    // `npm test` runs the quick projects, and `npm run test:all` runs all.
    projects: [...projects('quick', QUICK, 120_000), ...projects('long', LONG, 300_000)],
  },
})
