import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from './support/processes.js'
import { directory } from './support/world.js'

const read = (path) => readFileSync(new URL(`../${path}`, import.meta.url), 'utf8')
const blocksOf = (page) => Array.from(read(page).matchAll(/```js\n(.*?)```/gs), ([, code]) => code)

test.each([
  ['README.md', blocksOf('README.md')[0], ['dark']],
  ['docs/collections.md', blocksOf('docs/collections.md').join('\n'), ['1', '100']],
  [
    'docs/plugins.md',
    blocksOf('docs/plugins.md').join('\n'),
    ['[PlaitDB] Opened database blog', '[PlaitDB] Opened collection products'],
  ],
  ['docs/relay.md', blocksOf('docs/relay.md').join('\n'), ['0', "{ status: 'ok' }"]],
  ['docs/backup.md', blocksOf('docs/backup.md').join('\n'), ['dark []']],
  ['docs/yjs.md', blocksOf('docs/yjs.md').join('\n'), ['Hello']],
  [
    'examples/blog.js',
    read('examples/blog.js'),
    [
      'The phone shows "Helo", likes: 0',
      'The phone goes offline, and both edit the post.',
      'The phone shows "Helo", likes: 1',
      'The phone is back.',
      'The phone shows "Hello", likes: 2',
      'The laptop shows "Hello" by Jane, likes: 2',
      '  Sam: Welcome!',
    ],
  ],
])('the code of %s runs, twice in one place', async (_, code, lines) => {
  const cwd = directory()
  mkdirSync(join(cwd, 'node_modules'))
  const link = (path, name) =>
    symlinkSync(fileURLToPath(new URL(path, import.meta.url)), join(cwd, 'node_modules', name))
  link('..', 'plaitdb')
  for (const name of ['ws', 'yjs', 'y-websocket']) link(`../node_modules/${name}`, name)
  writeFileSync(join(cwd, 'example.mjs'), code)
  for (let round = 0; round < 2; round++) {
    const example = run(process.execPath, ['example.mjs'], { cwd })
    expect([(await example.ended).code, example.lines, example.stderr]).toEqual([0, lines, ''])
  }
})
