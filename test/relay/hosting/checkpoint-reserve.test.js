import { expect, test } from 'vitest'
import { RELAY } from '../../../src/base/limits.ts'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { SYNC } from '../../../src/base/sync-limits.ts'
import { fetchFrom } from '../../support/network/relays.js'
import { team } from '../../support/team.js'
import { directory, failure, times, until } from '../../support/world.js'

const QUOTA = 100_000
const FULL = { code: 'LIMIT_EXCEEDED' }
const bytes = (count) => new Uint8Array(count)
const sizeAt = async (relay) => (await relay.status()).bytes

/** A refused device tries again after 50 ms in place of about a minute. */
const impatient = {
  ...systemRuntime,
  setTimer: (ms, ...rest) =>
    systemRuntime.setTimer(ms > SYNC.refusedRetryMs / 2 && ms <= SYNC.refusedRetryMs * 1.5 ? 50 : ms, ...rest),
}

/** Ann has filled the quota with old values of a key that shares its writes, and has a write that is held up. */
async function filled({ limit = 'storeBytes', relay, peer, ...options } = {}) {
  const made = await team(
    { owner: 'owner', ann: 'admin', bob: 'write' },
    { type: 'docstore', relay: { limits: { [limit]: QUOTA }, ...relay }, peer, ...options },
  )
  const { store } = made.ann
  for (let at = 0; at < 9; at++) {
    await store.putAll([{ _id: 'big', data: bytes(10_000) }, { _id: `small ${at}` }])
    await store.synced()
  }
  await store.put({ _id: 'held up', data: bytes(20_000) })
  expect(await failure(store.synced())).toMatchObject(FULL)
  return made
}

test.each([
  ['storeBytes', 'compact', { private: true }],
  ['totalBytes', 'erase', {}],
])(
  'a full %s lets %s through, and once it is pruned the refused writes follow unasked',
  async (limit, call, options) => {
    const relayOptions = { directory: directory(), pruneAfterMs: 0 }
    const peer = (name) => (name === 'bob' ? { runtime: impatient } : {})
    const { relay, owner, ann, bob } = await filled({ limit, relay: relayOptions, peer, ...options })
    await bob.store.put({ _id: 'waiting', data: bytes(20_000) })
    expect(await failure(bob.store.synced())).toMatchObject(FULL)
    await (call === 'erase' ? ann.store.erase('big') : ann.store.compact())
    await until(() => owner.store.get('waiting').length > 0)
    expect(owner.store.get('held up')).toHaveLength(1)
    expect(owner.store.get('small', { partial: true })).toHaveLength(9)
    expect(await sizeAt(relay)).toBeLessThan(0.7 * QUOTA)
  },
)

test('within the grace period the store stays full, and the reserve is closed again', async () => {
  const { relay, ann, address } = await filled()
  await ann.store.erase('big')
  await ann.store.synced()
  expect((await fetchFrom(relay.url, address)).get('big')).toEqual([])
  await ann.store.put({ _id: 'after' })
  expect(await failure(ann.store.synced())).toMatchObject(FULL)
})

test('unsent writes that a checkpoint removes need no room', async () => {
  const { relay, ann } = await filled()
  await ann.store.put({ _id: 'big', data: bytes(900_000) })
  await ann.store.erase('big')
  await ann.store.synced()
  expect(await sizeAt(relay)).toBeLessThan(1.3 * QUOTA)
})

test("a checkpoint, even an owner's, ends at half of the reserve, and a revocation on top of it passes", async () => {
  const { relay, owner, ann, bob } = await filled()
  await ann.leave()
  for (const _id of times(20, String)) await owner.store.put({ _id, data: bytes(RELAY.reserveBytes / 32) })
  await owner.store.erase('big')
  expect(await failure(owner.store.synced())).toMatchObject(FULL)
  expect(await sizeAt(relay)).toBeGreaterThan(RELAY.reserveBytes / 4)
  expect(await sizeAt(relay)).toBeLessThanOrEqual(QUOTA + RELAY.reserveBytes / 2)
  await owner.store.access.revoke('write', bob.id)
  await owner.store.erase('small 0')
  await until(() => !bob.store.access.write.includes(bob.id) && bob.store.get('big').length === 0)
})

test("a cancellation passes when the checkpoints' reserve is used up", async () => {
  const { owner, ann, bob, sync } = await filled()
  const { hash } = await ann.store.erase('big')
  await sync()
  for (const _id of times(20, String)) await owner.store.put({ _id, data: bytes(RELAY.reserveBytes / 32) })
  await owner.store.checkpoints.cancel(hash)
  await until(() => bob.store.get('big').length > 0)
})

test('the content that a cancellation brings back counts against the quota, and the store is not synced without it', async () => {
  const { relay, ann } = await filled()
  for (let at = 0; at < 3; at++) await ann.store.put({ _id: 'big', data: bytes(900_000) })
  const { hash } = await ann.store.erase('big')
  await ann.store.synced()
  const refused = new Promise((resolve) => relay.events.once('error', resolve))
  await ann.store.checkpoints.cancel(hash)
  const syncing = ann.store.synced({ timeout: 500 })
  expect(await Promise.all([refused, failure(syncing)])).toMatchObject([FULL, { code: 'TIMEOUT' }])
  expect(await sizeAt(relay)).toBeLessThan(1.3 * QUOTA)
})
