import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { Identity, PlaitDB } from '../../../src/index.ts'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { sqliteStorage } from '../../../src/storage/sqlite/index.ts'
import { placeIn, spoil } from '../../damage/harm.js'
import { randomForTest } from '../../support/seed.js'
import { directory, times } from '../../support/world.js'

const NAMES = ['a', 'b', 'c']
const WRITES = 12
const CASES = Number(process.env.DAMAGE_CASES ?? 120)

async function withPeer(path, identity, work) {
  const storage = sqliteStorage(openSqlite(path))
  try {
    const peer = await PlaitDB.createInstance({ storage, identity })
    return await work(peer).finally(() => peer.stop())
  } finally {
    await storage.close()
  }
}

/** What became of a damaged database. It throws if a store is wrong in silence. */
async function outcomeOf(peer, written) {
  let isReported = false
  const hear = ({ code }) => {
    isReported ||= code === 'DAMAGED'
  }
  peer.events.on('error', hear)
  let outcome = 'whole'
  for (const name of NAMES) {
    const store = await peer.keyvalue(name)
    store.events.on('error', hear)
    expect(written).toMatchObject(store.all)
    await store.put('next', 'write')
    await new Promise((resolve) => setTimeout(resolve))
    if (Object.keys(store.all).length > WRITES) continue
    expect(isReported || store.damage !== undefined, `the loss in ${name} is reported`).toBe(true)
    outcome = 'partly lost'
  }
  await verify(peer, { repair: true, timeout: 1 })
  return outcome
}

test("damage to an app's own database is harmless or reported, and mostly salvaged", async () => {
  const [random, identity, folder] = [randomForTest(), await Identity.create(), directory()]
  const written = Object.fromEntries(times(WRITES, (index) => [index, Buffer.from(random.bytes(400)).toString('hex')]))
  await withPeer(join(folder, 'sound'), identity, async (peer) => {
    for (const name of NAMES) {
      const store = await peer.keyvalue(name)
      for (const [key, value] of Object.entries(written)) await store.put(key, value)
    }
  })
  const counts = { whole: 0, 'partly lost': 0, DAMAGED: 0 }
  for (let round = 0; round < CASES; round++) {
    const [bytes, path] = [readFileSync(join(folder, 'sound')), join(folder, String(round))]
    const detail = spoil(random, random.pick(['flip', 'range']), bytes, placeIn(random, 'database', bytes))
    writeFileSync(path, bytes)
    const opening = withPeer(path, identity, (peer) => outcomeOf(peer, written))
    const outcome = await opening.catch((error) =>
      // A driver may refuse the file before PlaitDB sees it.
      error.code === 'DAMAGED' || error.code === 'ERR_SQLITE_ERROR' ? 'DAMAGED' : `${detail}: ${error.message}`,
    )
    expect.soft(Object.keys(counts)).toContain(outcome)
    counts[outcome]++
  }
  if (process.env.DAMAGE_CASES) console.log(counts)
  expect(counts['partly lost']).toBeGreaterThan(0)
  expect(counts.DAMAGED).toBeLessThan(CASES / 2)
})
