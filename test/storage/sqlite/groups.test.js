import { statSync } from 'node:fs'
import { expect, onTestFinished, test } from 'vitest'
import { currentDatabase } from '../../../src/storage/directory/database-files.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { directory, times } from '../../support/world.js'

const ALL = { after: 0, upTo: Infinity, reverse: false, maxBytes: Infinity }
const recordAt = (end) => ({ end, bytes: new TextEncoder().encode(`record ${end} `.padEnd(400, 'abc')) })
const recordsIn = (after, upTo) => times(upTo - after, (index) => recordAt(after + index + 1))

const plain = (records) => records.map(({ end, bytes }) => `${end}: ${Buffer.from(bytes)}`)
const expectRead = async (storage, range, records) =>
  expect(plain(await storage.read('log', { ...ALL, ...range }))).toEqual(plain(records))

async function open(path = directory()) {
  const storage = await openDirectory(path)
  onTestFinished(() => storage.close())
  return storage
}

async function appendSingly(storage, after, upTo) {
  for (const record of recordsIn(after, upTo)) {
    await storage.append('log', { after: record.end - 1, records: [record], index: [], fsync: false })
  }
}

test('small records that came singly are compressed together, and read back one by one', async () => {
  const path = directory()
  const first = await open(path)
  await appendSingly(first, 0, 6000)
  await first.close()
  expect(statSync(currentDatabase(`${path}/logs`)).size).toBeLessThan((6000 * 400) / 4)
  const storage = await open(path)
  await expectRead(storage, {}, recordsIn(0, 6000))
  await expectRead(storage, { after: 100, upTo: 300 }, recordsIn(100, 300))
  await expectRead(storage, { after: 0, upTo: 130, reverse: true, maxBytes: 1600 }, recordsIn(126, 130).reverse())
})

test('a merge that would cut a group is refused, and one that covers whole rows is done', async () => {
  const storage = await open()
  await appendSingly(storage, 0, 520)
  const merged = { end: 520, bytes: Uint8Array.of(1) }
  expect(storage.merge('log', 500, merged)).toBe(false)
  await expectRead(storage, {}, recordsIn(0, 520))
  expect(storage.merge('log', 384, merged)).toBe(true)
  await expectRead(storage, {}, [...recordsIn(0, 384), merged])
})

test('a rollback takes back the groups made within it, and no record from before', async () => {
  const storage = await open()
  await appendSingly(storage, 0, 10)
  const work = () => appendSingly(storage, 10, 1200).then(() => Promise.reject(new Error('undo')))
  await expect(storage.withRollback('log', work)).rejects.toThrow('undo')
  await appendSingly(storage, 10, 600)
  await expectRead(storage, {}, recordsIn(0, 600))
})
