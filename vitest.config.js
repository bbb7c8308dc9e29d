import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path) => fileURLToPath(new URL(`./src/${path}`, import.meta.url))
const LONG = 'test/**/*.long.test.js'

export default defineConfig({
  resolve: {
    alias: {
      '#ciphers': source('crypto/encryption/ciphers-node.ts'),
      '#crypto': source('crypto/backend-node.ts'),
      '#platform': source('peer/platform-node.ts'),
    },
  },
  test: {
    // `npm test` runs the quick project, and `npm run test:all` runs both.
    projects: [
      { extends: true, test: { name: 'quick', include: ['test/**/*.test.js'], exclude: [LONG] } },
      { extends: true, test: { name: 'long', include: [LONG] } },
    ],
    maxWorkers: '100%',
    testTimeout: 120_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true },
  },
})
