import { expect, test } from 'vitest'
import { terminal } from '../../support/cli/terminal.js'
import { startPeer, times } from '../../support/world.js'

test('keys keep what was typed, and the library reads the same', async () => {
  const { ok, json, fails, run, path } = terminal()
  const address = await ok('create', 'notes')
  const values = { zip: '01067', version: '1.10', count: '12', user: '{"id": 12345678901234567890}', word: 'dark' }
  for (const [key, value] of Object.entries(values)) await ok('put', 'notes', key, value)
  await ok('put', address, 'flag', 'true', '--text')
  expect((await run(['put', 'notes', 'poem', '-'], 'two\nlines\n')).code).toBe(0)
  await ok('del', 'notes', 'word')
  expect(await ok('get', 'notes', 'poem')).toBe('two\nlines')
  expect(await fails('get', 'notes', 'word')).toBe('error: "notes" has nothing under "word"\n')
  expect(await json('list')).toEqual([{ address, name: 'notes', type: 'keyvalue', private: false }])
  const id = await ok('-d', path, 'id')
  const peer = await startPeer({ directory: path })
  expect(peer.identity.id).toBe(id)
  expect((await peer.open(address)).all).toEqual({
    zip: '01067',
    version: '1.10',
    count: 12,
    user: { id: 12345678901234567890n },
    flag: 'true',
    poem: 'two\nlines',
  })
})

test('commands that run side by side take turns', async () => {
  const { ok } = terminal()
  await ok('create', 'visits', 'counter')
  expect((await Promise.all(times(3, () => ok('inc', 'visits')))).sort()).toEqual(['1', '2', '3'])
})
