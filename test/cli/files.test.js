import { existsSync, readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { terminal } from '../support/cli/terminal.js'
import { BlockStorage, CHUNK, digest, noise } from '../support/files.js'
import { startRelay } from '../support/world.js'

test('files are put, synced, fetched, backed up and removed', async () => {
  const storage = new BlockStorage()
  const [{ url }, ann, bob] = [await startRelay({ storage }), terminal(), terminal()]
  const bytes = noise(3 * CHUNK)
  const { address } = await ann.json('create', 'site', '--type', 'keyvalue')
  const ref = await ann.json('files', 'put', 'site', ann.file('roof.jpg', bytes))
  expect(ref).toMatchObject({ name: 'roof.jpg', type: 'image/jpeg', size: bytes.length })
  expect(await ann.ok('-d', ann.path, 'files', 'list', 'site')).toMatch(/only here +image\/jpeg +roof.jpg/)
  await ann.ok('sync', 'site', '--peer', url)
  expect(storage.fileBytes).toBeGreaterThan(bytes.length)

  await bob.ok('sync', address, '--peer', url)
  expect(await bob.json('files', 'list', 'site')).toMatchObject([{ ref, local: false }])
  expect((await bob.run(['backup', 'part.car'])).stderr).toMatch('lacks 1 file')
  expect(await bob.json('backup', 'all.car', '--peer', url)).toMatchObject([{ files: { included: 1, missing: 0 } }])
  const range = await bob.run(['files', 'get', 'site', ref.id.slice(0, 8), '--start', '5', '--end', '9'])
  expect(digest(range.bytes)).toBe(digest(bytes.subarray(5, 9)))
  await bob.ok('files', 'get', 'site', 'roof.jpg', 'copy.jpg')
  expect(digest(readFileSync(join(bob.cwd, 'copy.jpg')))).toBe(digest(bytes))
  expect(await bob.ok('verify')).toMatch(/FILES\n.*sound +1/)
  expect(await bob.fails('files', 'remove', 'site', 'roof.jpg')).toMatch('not allowed')

  expect(await ann.json('files', 'list', 'site', '--unreferenced', '--older-than', '0s')).toHaveLength(1)
  expect(await ann.ok('files', 'remove', 'site', 'roof.jpg', '--peer', url)).toBe('Removed 1 file')
  expect(storage.fileBytes).toBe(0)
  expect(await bob.fails('files', 'get', 'site', JSON.stringify(ref), 'gone.jpg', '--peer', url)).toMatch(
    'has been removed',
  )
  expect(existsSync(join(bob.cwd, 'gone.jpg'))).toBe(false)
})

test("a file's name is only ever text", async () => {
  const { ok, run, fails, cwd, file } = terminal()
  await ok('create', 'site', '--type', 'keyvalue')
  const name = '../\u001b[2Jescaped'
  await run(['files', 'put', 'site', '-', '--name', name], 'one')
  expect(await ok('files', 'list', 'site')).toContain('../\\u001b[2Jescaped')
  expect(await ok('files', 'get', 'site', name)).toBe('one')
  expect(readdirSync(cwd)).toEqual(['plaitdb'])
  await ok('files', 'put', 'site', file('other', 'two'), '--name', name)
  expect(await fails('files', 'remove', 'site', name)).toMatch('2 files match')
  expect(await fails('files', 'put', 'site', 'missing.jpg')).toMatch('missing.jpg')
  expect(await fails('files', 'put', 'site', '.')).toMatch('Cannot read')
  expect(await fails('files', 'get', 'site', 'nothing')).toMatch('No file "nothing"')
})
