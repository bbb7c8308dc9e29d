import { expect, test } from 'vitest'
import { MemoryStorage, PlaitDB } from '../../src/index.ts'
import { runScript } from '../support/processes.js'
import { ANYONE, converged, directory, failure, startPeer, times } from '../support/world.js'

test('a second process or peer on the same directory is told so, and the first keeps its lock', async () => {
  const path = directory()
  const store = await (await startPeer({ directory: path })).keyvalue('data')
  expect(await failure(PlaitDB.createInstance({ directory: path }))).toMatchObject({ code: 'LOCKED' })
  const second = runScript('await PlaitDB.createInstance(input).catch((error) => print(error.message))', {
    directory: path,
  })
  expect(await second.line(0)).toMatch(/is in use by another/)
  await store.put('still', 'works')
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
