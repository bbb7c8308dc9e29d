import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from './support/processes.js'
import { directory } from './support/world.js'

test("the README's first example runs, twice in one place", async () => {
  const [, code] = /```js\n(.*?)```/s.exec(readFileSync(new URL('../README.md', import.meta.url), 'utf8'))
  const cwd = directory()
  mkdirSync(join(cwd, 'node_modules'))
  symlinkSync(fileURLToPath(new URL('..', import.meta.url)), join(cwd, 'node_modules/plaitdb'))
  writeFileSync(join(cwd, 'example.mjs'), code)
  for (let round = 0; round < 2; round++) {
    const example = run(process.execPath, ['example.mjs'], { cwd })
    expect([(await example.ended).code, example.lines, example.stderr]).toEqual([0, ['dark'], ''])
  }
})
