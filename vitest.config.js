import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'
import { BaseSequencer } from 'vitest/node'

const source = (path) => fileURLToPath(new URL(`./src/${path}`, import.meta.url))
const LONG = 'test/**/*.long.test.js'

// Node 20 parses these certificates at every start, which can double the time it takes. Tests start many processes, and
// reach only loopback.
delete process.env.NODE_EXTRA_CA_CERTS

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
  test: { testTimeout: 120_000, hookTimeout: 60_000, expect: { requireAssertions: true }, ...test },
})

export default defineConfig({
  test: {
    maxWorkers: '100%',
    sequence: { sequencer: SimulatorFirst },
    // `npm test` runs the quick project, and `npm run test:all` runs both.
    projects: [
      project({ name: 'quick', include: ['test/**/*.test.js'], exclude: [LONG] }),
      project({ name: 'long', include: [LONG], testTimeout: 300_000 }),
    ],
  },
})
