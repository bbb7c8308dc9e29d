import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from '../support/processes.js'

const path = (name) => fileURLToPath(new URL(name, import.meta.url))

test('the compiler tells hashes, keys, CIDs, ids and plain strings apart', async () => {
  const flags = '--ignoreConfig --noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ')
  const compiler = run(process.execPath, [path('../../node_modules/typescript/bin/tsc'), ...flags, path('brands.ts')])
  const { code } = await compiler.ended
  expect(compiler.lines).toEqual([])
  expect(code).toBe(0)
})
