import { readFileSync, rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { describe, expect, test } from 'vitest'
import { PlaitDB } from '../../../src/index.ts'
import { chainBy, logOf } from '../../support/forge.js'
import { EMPTY, storeWithClient } from '../../support/network/wire.js'
import { editRows } from '../../support/storage/damage.js'
import {
  connectDirectly,
  converged,
  directory,
  failure,
  record,
  startPeer,
  startRelay,
  times,
  until,
  valuesOf,
} from '../../support/world.js'

describe('damage', () => {
  async function stored(count) {
    const [path, relay] = [directory(), await startRelay()]
    const peer = await startPeer({ directory: path, peers: [relay.url] })
    const store = await peer.eventlog('events')
    for (let index = 0; index < count; index++) await store.add(index)
    await store.synced()
    await peer.stop()
    const reopen = async () => {
      const again = await startPeer({ directory: path })
      const events = await again.eventlog('events')
      return { peer: again, store: events, errors: record(events.events, 'error') }
    }
    return {
      path,
      relay,
      reopen,
      all: times(count, (index) => index),
      snapshot: join(path, 'snapshots', store.address.root),
    }
  }

  test.each([
    ['a changed pack', 4, 'flip'],
    ['a missing pack', 4, 'remove'],
    ['a changed first pack', 0, 'flip'],
    ['a missing last pack', 9, 'remove'],
  ])('%s is named, the rest opens and takes writes, and a peer refills it', async (_, lost, how) => {
    const { path, relay, reopen, all } = await stored(10)
    await editRows(path, 'record', (tools) => tools[how](tools.rows[lost]))
    let { peer, store, errors } = await reopen()
    await until(() => errors.length > 0)
    expect(errors[0][0]).toMatchObject({ code: 'DAMAGED', message: expect.stringContaining(`at positions ${lost}.`) })
    await store.add('new')
    await peer.stop()

    ;({ peer, store } = await reopen())
    expect(valuesOf(store).filter((value) => value !== 'new')).toEqual(all.toSpliced(lost, 1))
    expect(store.damage.code).toBe('DAMAGED')
    await peer.connect(relay.url)
    await store.synced()
    await until(() => !store.damage)
    const witness = await (await startPeer({ peers: [relay.url] })).open(store.address)
    await converged(store, witness)
    expect(valuesOf(store).filter((value) => value !== 'new')).toEqual(all)
    expect(valuesOf(witness)).toEqual(valuesOf(store))
    await peer.stop()
    expect(valuesOf((await reopen()).store)).toEqual(valuesOf(witness))
  })

  test('a pack beneath a good snapshot is found out when a peer asks for it, and refilled', async () => {
    const { path, relay, reopen, all } = await stored(100)
    await editRows(path, 'record', ({ rows, flip }) => flip(rows[50]))
    const { peer, store, errors } = await reopen()
    const newcomer = await startPeer()
    await connectDirectly(peer, newcomer)
    const copy = await newcomer.open(store.address)
    await copy.synced()
    expect(errors[0][0].code).toBe('DAMAGED')
    expect(valuesOf(copy)).toEqual(all.slice(0, 50))
    await peer.connect(relay.url)
    await until(() => !store.damage)
    await converged(store, copy)
    expect([valuesOf(store), valuesOf(copy)]).toEqual([all, all])
  })

  test('a sender is not blamed for a pack whose parents were lost here, until it has compared again', async () => {
    const path = directory()
    const first = await storeWithClient({ directory: path })
    const { packs } = await chainBy(first.peer.identity, logOf(first.store), [], 101, 1)
    const next = packs.pop()
    for (const pack of packs) expect(await first.client.push(pack)).toBe('stored')
    await first.peer.stop()
    await editRows(path, 'record', ({ rows, flip }) => flip(rows.at(-2)))
    const { client, errors, rejected } = await storeWithClient({ directory: path })
    await until(() => errors.length > 0 && client.received.some(({ wantsReply }) => wantsReply))
    expect(errors[0][0].code).toBe('DAMAGED')
    expect(await client.push(next)).toBe('STORAGE_FAILED')
    expect(rejected).toEqual([])
    client.send({ type: 'state', channel: 1, wantsReply: false, summary: EMPTY })
    client.send({ type: 'live', channel: 1 })
    expect(await client.push(next)).toBe('MISSING_PARENT')
    expect(rejected).toHaveLength(1)
  })

  test.each(['index', 'state', 'manifest'])('a damaged %s row loses nothing', async (table) => {
    const { path, relay, reopen, all } = await stored(10)
    await editRows(path, table, ({ rows, flip }) => Promise.all(rows.map(flip)))
    const { peer, store } = await reopen()
    await store.add(10)
    await peer.connect(relay.url)
    await store.synced()
    expect(valuesOf(store)).toEqual([...all, 10])
    expect(store.damage).toBeUndefined()
  })

  test.each([
    ['changed', (bytes) => bytes.with(200, bytes[200] ^ 1)],
    ['cut short', (bytes) => bytes.subarray(0, 100)],
    ['emptied', () => ''],
  ])('a snapshot that was %s is named, and the store is rebuilt', async (_, damage) => {
    const { reopen, all, snapshot } = await stored(100)
    writeFileSync(snapshot, damage(readFileSync(snapshot)))
    const { store, errors } = await reopen()
    expect(valuesOf(store)).toEqual(all)
    await until(() => errors.length > 0)
    expect(errors[0][0].message).toMatch(/snapshot of "events" is damaged/)
  })

  test("garbage in SQLite's own files is survived, and a peer refills the store", async () => {
    const { path, relay, all, snapshot } = await stored(300)
    rmSync(snapshot)
    const table = join(path, 'logs', 'data-1.sqlite')
    const bytes = readFileSync(table)
    writeFileSync(table, bytes.fill(0xab, Math.floor(bytes.length * 0.3), Math.floor(bytes.length * 0.7)))
    const store = await (await startPeer({ directory: path, peers: [relay.url] })).eventlog('events')
    expect(valuesOf(store).length).toBeLessThan(300)
    await store.synced()
    await until(() => !store.damage)
    await store.synced()
    expect(valuesOf(store)).toEqual(all)
  })

  test('a damaged identity key is never replaced', async () => {
    const { path } = await stored(1)
    writeFileSync(join(path, 'identity.key'), 'scribble')
    expect((await failure(PlaitDB.createInstance({ directory: path }))).code).toBe('DAMAGED')
    expect(readFileSync(join(path, 'identity.key'), 'utf8')).toBe('scribble')
  })
})
