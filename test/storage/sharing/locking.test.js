import { readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { MemoryStorage, PlaitDB } from '../../../src/index.ts'
import { fileCache } from '../../../src/storage/files/file-cache.ts'
import { runScript } from '../../support/processes.js'
import { seeded } from '../../support/random.js'
import { ANYONE, converged, directory, failure, startPeer, startRelay, times } from '../../support/world.js'

test('a second process or peer on the same directory is told so, and the first keeps its lock', async () => {
  const path = directory()
  const store = await (await startPeer({ directory: path })).keyvalue('data')
  const error = await failure(PlaitDB.createInstance({ directory: path }))
  expect(error.code).toBe('LOCKED')
  expect(error.message).toContain(`${path} is in use by another peer or relay in this process.`)
  expect(error.message).toContain('`shared: true`')
  const second = runScript('await PlaitDB.createInstance(input).catch((error) => print(error.message))', {
    directory: path,
  })
  expect(await second.line(0)).toContain(`${path} is in use by another process.`)
  await store.put('still', 'works')
})

test('a shared peer keeps out one that is not, and a relay is not advised to share', async () => {
  const path = directory()
  await startPeer({ directory: path, shared: true })
  const error = await failure(startRelay({ directory: path }))
  expect(error.code).toBe('LOCKED')
  expect(error.message).not.toContain('shared')
})

test('two who save a snapshot at once leave one whole, and no file of a killed process', async () => {
  const path = directory()
  writeFileSync(join(path, 'other.partial'), 'left behind')
  const values = times(2, (index) => seeded(index).bytes(300_000))
  await Promise.all(values.map((value) => fileCache(path).set('key', value)))
  const saved = Buffer.from(await fileCache(path).get('key'))
  expect(values.filter((value) => saved.equals(value))).toHaveLength(1)
  expect(readdirSync(path)).toEqual(['key'])
})

test("peers that share a storage see each other's writes", async () => {
  const storage = new MemoryStorage()
  const counters = await Promise.all(times(2, async () => (await startPeer({ storage })).counter('count', ANYONE)))
  await Promise.all(
    counters.map(async (counter) => {
      for (let index = 0; index < 100; index++) await counter.inc()
    }),
  )
  await converged(...counters)
  expect(counters.map(({ value }) => value)).toEqual([200, 200])
})
