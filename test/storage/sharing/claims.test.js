import { expect, onTestFinished, test } from 'vitest'
import { nextTurn } from '../../../src/base/async/yielding.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { directory } from '../../support/world.js'

/** Reads the log's end, and appends after `compose`. */
async function tryAppend(storage, compose) {
  const { end } = await storage.summary('log')
  await compose()
  const records = [{ end: end + 1, bytes: Uint8Array.of(1) }]
  return storage.append('log', { after: end, records, index: [], state: undefined, fsync: false })
}

test('a slow writer gets through beside one that appends without a pause', async () => {
  const path = directory()
  const [quick, slow] = [await openDirectory(path), await openDirectory(path, { shared: true })]
  onTestFinished(() => Promise.all([quick.close(), slow.close()]))
  let isWanted = true
  const appending = (async () => {
    while (isWanted) await tryAppend(quick, nextTurn)
  })()
  const composeSlowly = async () => {
    for (let turn = 0; turn < 20; turn++) await nextTurn()
  }
  let losses = 0
  while (losses < 50 && !(await tryAppend(slow, composeSlowly))) losses++
  isWanted = false
  await appending
  expect(losses).toBeLessThan(50)
})
