import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../src/base/runtime.ts'
import { filesOf } from '../../src/files/index.ts'
import { MemoryStorage } from '../../src/index.ts'
import { createManifest } from '../../src/log/format/manifest.ts'
import { PostgresStorage } from '../../src/storage/postgres/storage.ts'
import { startTeam } from '../support/accounts.js'
import { ask, leave } from '../support/network/relays.js'
import { withPostgres } from '../support/storage/postgres.js'
import { directory, failure, startPeer, startRelay, times } from '../support/world.js'

const found = async (relay, search, after) => (await relay.status({ search, after })).search

function searches(where) {
  test('finds a store by each of its marks, and lists removed ones', async () => {
    const relay = await startRelay({ ...(await where()), adminToken: 'admin', token: (tenant) => ({ tenant }) })
    const other = await leave(`${relay.url}?token=other`, 'other')
    const peer = await startPeer({ peers: [`${relay.url}?token=Acme`] })
    const store = await peer.keyvalue('Café 100% notes')
    await store.put('file', await filesOf(store).put(new Uint8Array(50_000)))
    await filesOf(store).uploaded()
    await store.synced()
    const { root } = store.address
    const listed = (await relay.status()).largestStores.find(({ address }) => address === store.id)
    expect(listed).toMatchObject({ owners: [peer.identity.id], tenant: 'Acme' })
    expect(listed.bytes).toBeGreaterThan(50_000)
    for (const text of [root, store.id, root.slice(0, 20), 'CAFE\u0301', '%', ' acme ', peer.identity.id])
      expect(await found(relay, text), text).toEqual({ text: text.trim(), stores: [listed] })
    for (const text of ['_', '\0', 'nothing']) expect((await found(relay, text)).stores).toEqual([])
    const page = await ask(`${relay.url}/status`, { token: 'admin' })
    expect(page.body).toContain(`${peer.identity.id}<td>Acme`)
    const json = async (query) => ask(`${relay.url}/status.json?${query}`, { token: 'admin' })
    expect(JSON.parse((await json('search=100%25+n')).body).search.stores).toEqual([listed])
    expect((await json('search=a&after=nonsense')).status).toBe(400)

    await relay.remove(other)
    expect((await relay.status()).removed).toEqual({ count: 1, roots: [other.root] })
    expect(await found(relay, other.root)).toMatchObject({ stores: [], removed: other.root })
    await relay.readmit(other)
    expect((await relay.status()).removed).toEqual({ count: 0, roots: [] })
  })
}

async function fill(storage) {
  const access = { owner: ['k'.repeat(32)], admin: [], write: [], anyone: false }
  const all = times(450, (n) => createManifest({ name: `store ${n}.`, type: 'keyvalue', typeVersion: 1, access }))
  for (const { cid, bytes } of all) await storage.create(cid, bytes)
  return all.map(({ cid }) => cid).sort()
}

async function expectPages(relay, roots) {
  const pages = [await found(relay, 'store')]
  while (pages.at(-1).next) pages.push(await found(relay, 'store', pages.at(-1).next))
  expect(pages.length).toBeGreaterThanOrEqual(3)
  expect(pages.flatMap(({ stores }) => stores.map(({ address }) => address.split('/')[2]))).toEqual(roots)
  expect((await relay.status()).largestStores.map(({ name }) => name)).not.toContain('store 7.')
  expect((await found(relay, 'store 7.')).stores).toMatchObject([{ name: 'store 7.' }])
}

describe('a search in a directory', () => searches(() => ({ directory: directory() })))

withPostgres('a search in PostgreSQL', (postgres) => {
  searches(async () => ({ postgres: await postgres.newDatabase() }))

  test('goes on where it stopped, past the largest stores', async () => {
    const url = await postgres.newDatabase()
    const storage = await PostgresStorage.open(url)
    const roots = await fill(storage).finally(() => storage.close())
    await expectPages(await startRelay({ postgres: url }), roots)
  })
})

test('a search goes on where it stopped, past the largest stores', async () => {
  const storage = new MemoryStorage()
  const roots = await fill(storage)
  await expectPages(await startRelay({ storage }), roots)
})

test('a search that runs out of time says so, and one for a root never does', async () => {
  const storage = new MemoryStorage()
  const roots = await fill(storage)
  let time = 0
  const runtime = { ...systemRuntime, elapsed: () => (time += 100) }
  const relay = await startRelay({ storage, runtime, adminToken: 'admin' })
  expect(await found(relay, 'nothing')).toMatchObject({ stores: [], next: expect.toBeOneOf(roots.slice(0, 40)) })
  expect((await ask(`${relay.url}/status?search=nothing`, { token: 'admin' })).body).toMatch(/stopped early.*after=baf/)
  expect(await found(relay, roots.at(-1))).toMatchObject({ stores: [{ type: 'keyvalue' }], next: undefined })
})

test("the owner of an account's and a workspace's stores is the id that admits them", async () => {
  const { relay, ann } = await startTeam()
  const store = await ann.team.database('plans')
  await store.synced()
  const { largestStores } = await relay.status()
  expect(largestStores.length).toBeGreaterThanOrEqual(3)
  for (const { owners } of largestStores) expect(owners).toEqual([ann.id])
  const strict = await startRelay({ owners: largestStores[0].owners })
  await ann.peer.hangUp(relay.url)
  await ann.peer.connect(strict.url)
  await store.synced()
  expect((await found(strict, ann.id)).stores.map(({ address }) => address)).toContain(store.id)
})

test('status() refuses bad options', async () => {
  const relay = await startRelay()
  for (const options of [{ serach: 'a' }, { search: 1 }, { search: 'a', after: 'b' }])
    expect((await failure(relay.status(options))).code).toBe('INVALID_ARGUMENT')
})
