import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path) => fileURLToPath(new URL(`./src/${path}`, import.meta.url))
const LONG = 'test/**/*.long.test.js'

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
    // `npm test` runs the quick project, and `npm run test:all` runs both.
    projects: [
      project({ name: 'quick', include: ['test/**/*.test.js'], exclude: [LONG] }),
      project({ name: 'long', include: [LONG], testTimeout: 300_000 }),
    ],
  },
})
