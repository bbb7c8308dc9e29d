import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { verify } from '../../../src/backup/index.ts'
import { MemoryStorage, PlaitDB, Store } from '../../../src/index.ts'
import { terminal } from '../../support/cli/terminal.js'
import { editRows } from '../../support/storage/damage.js'
import { startPeer, startRelay, times } from '../../support/world.js'

const ALL = times(3000, (index) => String(index).padEnd(200, '.'))

/** A log of several records, which a relay has too. */
async function stored() {
  const [device, relay] = [terminal(), await startRelay()]
  const peer = await startPeer({ directory: device.path, peers: [relay.url] })
  const store = await peer.eventlog('events')
  for (let at = 0; at < ALL.length; at += 300)
    await Promise.all(ALL.slice(at, at + 300).map((value) => store.add(value)))
  await store.synced()
  await peer.stop()
  const values = async () => (await device.json('get', 'events')).map(({ value }) => value)
  return { ...device, relay, values, snapshot: join(device.path, 'snapshots', store.address.root) }
}

const DAMAGE = {
  entries: ({ path }) => editRows(path, 'record', ({ rows, flip }) => flip(rows[2])),
  manifest: ({ path }) => editRows(path, 'manifest', ({ rows, flip }) => flip(rows[0])),
  index: ({ path }) => editRows(path, 'index', ({ rows, flip }) => flip(rows[0])),
  snapshot: ({ snapshot }) => writeFileSync(snapshot, readFileSync(snapshot).fill(0, 500, 600)),
}

test.each(Object.keys(DAMAGE))('verify names damage to the %s, and repairs it', async (part) => {
  const device = await stored()
  expect(await device.json('verify')).toMatchObject([{ entries: ALL.length, snapshot: 'matches', problems: [] }])
  await DAMAGE[part](device)
  const { code, stdout, stderr } = await device.run(['verify', '--json'])
  expect(code).toBe(1)
  expect(JSON.parse(stdout)[0].problems[0].part).toEqual(part)
  expect(stderr).toContain('1 store is damaged. Run it again with --repair')
  expect(await device.ok('verify', '--peer', device.relay.url)).toContain('(repaired)')
  expect(await device.values()).toEqual(ALL)
  await device.ok('verify')
})

test('a damaged store is not backed up in silence, and an earlier backup refills it', async () => {
  const device = await stored()
  await device.ok('backup', 'all.car')
  await DAMAGE.entries(device)
  expect(await device.fails('backup', 'all.car')).toContain('--allow-damage')
  expect((await device.run(['verify', '--repair'])).stderr).toContain('restore a backup')
  await device.ok('restore', 'all.car')
  expect(await device.json('verify')).toMatchObject([{ entries: ALL.length, problems: [] }])
  expect(await device.values()).toEqual(ALL)
})

test('a snapshot that is intact, but is not what a replay gives, is found and replaced', async () => {
  class Tally extends Store {
    createView = () => ({
      total: 0,
      apply() {
        this.total++
      },
      save() {
        return Uint8Array.of(this.total)
      },
      restore([total]) {
        this.total = total
      },
      changesSince(other) {
        return this.total === other.total ? [] : [this.total]
      },
    })
  }
  PlaitDB.addDatabaseType('tally', Tally)
  const peer = await startPeer({ storage: new MemoryStorage() })
  const store = await peer.create('tally', 'tally')
  for (let count = 0; count < 100; count++) await store.write('ADD', null, null)
  store.view.total = 7
  await store.close()
  expect(await verify(peer)).toMatchObject([{ snapshot: 'differs', problems: [{ part: 'snapshot' }] }])
  expect(await verify(peer, { repair: true })).toMatchObject([{ problems: [], repaired: [{ part: 'snapshot' }] }])
  expect((await peer.open(store.address)).view.total).toBe(100)
})
