import { expect, test } from 'vitest'
import { migrateRelay } from '../../../src/relay/index.ts'
import { openDirectory } from '../../../src/storage/directory/host.ts'
import { read, textOf } from '../../support/documents.js'
import { fetchFrom, inRoom, leave } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { withPostgres } from '../../support/storage/postgres.js'
import { directory, failure, startPeer, startRelay, until } from '../../support/world.js'

withPostgres('relays on one PostgreSQL database', (postgres) => {
  /** A stopped relay's directory with a private store that has a revocation, a room, and a removed store. */
  async function single() {
    const path = directory()
    const relay = await startRelay({ directory: path })
    const [ann, bob] = [await startPeer({ peers: [relay.url] }), await startPeer({ peers: [relay.url] })]
    const store = await ann.keyvalue('secrets', { private: true })
    const keep = await store.getHeadHash()
    const his = await bob.join(await store.invite())
    await his.put('void', 1)
    await his.synced()
    await store.synced()
    await store.put('large', new Uint8Array(700_000))
    await store.access.revoke('write', bob.identity.id, { keep })
    await store.synced()
    const [typist, watcher] = [await inRoom(relay.url, 'room'), await inRoom(relay.url, 'room')]
    textOf(typist).insert(0, 'old')
    await until(() => read(watcher) === 'old')
    const removed = await leave(relay.url, 'removed')
    await relay.remove(removed)
    const expected = store.all
    for (const client of [typist, watcher]) client.destroy()
    await Promise.all([ann.stop(), bob.stop(), relay.close()])
    return { path, id: relay.id, identity: ann.identity, address: store.address, expected }
  }

  test("take over a single relay's stores, rooms, identity and consents", async () => {
    const [{ path, id, identity, address, expected }, url] = [await single(), await postgres.newDatabase()]
    for (const entries of [/[1-9]\d*/, /0/]) {
      const command = runCommand(['relay', 'migrate', '--directory', path, '--postgres', url])
      expect((await command.ended).code).toBe(0)
      expect(command.stderr).toBe('')
      expect(command.lines).toEqual([expect.stringMatching(`^Copied 2 stores, with ${entries.source} entries`)])
    }
    const relay = await startRelay({ postgres: url })
    expect(relay.id).toEqual(id)
    expect(read(await inRoom(relay.url, 'room'))).toBe('old')
    expect((await failure(leave(relay.url, 'removed'))).code).toBe('NOT_HOSTED')
    await fetchFrom((await startRelay({ postgres: url, owners: [identity.id] })).url, address)
    expect((await fetchFrom(relay.url, address, { identity })).all).toEqual(expected)
  })

  test('merge it into a cluster that is in use, whose rooms get the content of those of the same name', async () => {
    const [{ path, id }, url] = [await single(), await postgres.newDatabase()]
    const relay = await startRelay({ postgres: url })
    const client = await inRoom(relay.url, 'room')
    textOf(client).insert(0, 'new')
    for (let round = 0; round < 2; round++) {
      expect(await migrateRelay({ directory: path, postgres: url })).toMatchObject({
        stores: 2,
        id: relay.id,
        formerId: id,
        failures: [],
      })
    }
    await until(() => read(client).length === 6)
    expect(['oldnew', 'newold']).toContain(read(await inRoom(relay.url, 'room')))
  })

  test('name a damaged store, copy the rest, and leave a running relay alone', async () => {
    const [path, url] = [directory(), await postgres.newDatabase()]
    const relay = await startRelay({ directory: path })
    const [whole, broken] = [await leave(relay.url, 'whole'), await leave(relay.url, 'broken')]
    const more = await fetchFrom(relay.url, broken)
    await more.put('lost', 1)
    await more.synced()
    await more.close()
    expect((await failure(migrateRelay({ directory: path, postgres: url }))).code).toBe('LOCKED')
    await relay.close()
    const storage = await openDirectory(path)
    const [manifest, { state }] = [await storage.manifest(broken.root), await storage.summary(broken.root)]
    const records = await storage.read(broken.root, { after: 0, upTo: 2, reverse: false, maxBytes: 1e6 })
    records[1].bytes[20] ^= 1
    await storage.drop(broken.root)
    await storage.create(broken.root, manifest)
    await storage.append(broken.root, { after: 0, records, index: [], state })
    await storage.close()
    const { stores, failures } = await migrateRelay({ directory: path, postgres: url })
    expect(stores).toBe(1)
    expect(failures).toMatchObject([{ store: String(broken), error: { code: 'DAMAGED' } }])
    const { url: cluster } = await startRelay({ postgres: url })
    for (const address of [whole, broken])
      expect((await fetchFrom(cluster, address)).all).toEqual({ key: address.path })
  })
})
