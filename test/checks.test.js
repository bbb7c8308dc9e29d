import { mkdirSync, readFileSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from './support/processes.js'
import { directory } from './support/world.js'

const script = (name) => fileURLToPath(new URL(`../scripts/${name}`, import.meta.url))

test('the check of layers notices an import from above, and a cycle, even one of types', async () => {
  const source = directory()
  const files = {
    'log/a.ts': "import type { Store } from '../stores/store.js'",
    'log/b.ts': "import type { C } from './c.js'",
    'log/c.ts': "const b = () => import('./b.js')",
    'stores/store.ts': '',
  }
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(source, name)), { recursive: true })
    writeFileSync(join(source, name), text)
  }
  const check = run(process.execPath, [script('check-layers.js'), source])
  expect((await check.ended).code).toBe(1)
  expect(check.lines).toEqual([
    'log/a.ts imports stores/store.ts, of a higher layer',
    'A cycle: log/b.ts → log/c.ts → log/b.ts',
  ])
})

test('the check of the API notices a signature that has gone, even while it records', async () => {
  const file = join(directory(), 'api.txt')
  writeFileSync(file, `${readFileSync(script('api.txt'))}KeyValueStore.clear(): Promise<void>\n`)
  const check = run(process.execPath, [script('check-api.js'), '--file', file, '--record'])
  expect((await check.ended).code).toBe(1)
  expect(check.stderr.split('\n').slice(1)).toEqual(['  KeyValueStore.clear(): Promise<void>', ''])
})
