import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

const source = (path) => fileURLToPath(new URL(`./src/${path}`, import.meta.url))

export default defineConfig({
  resolve: {
    alias: {
      '#ciphers': source('crypto/encryption/ciphers-node.ts'),
      '#crypto': source('crypto/backend-node.ts'),
      '#platform': source('peer/platform-node.ts'),
    },
  },
  test: {
    include: ['test/**/*.test.js'],
    maxWorkers: '100%',
    testTimeout: 120_000,
    hookTimeout: 60_000,
    expect: { requireAssertions: true },
  },
})
