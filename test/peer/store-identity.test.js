import { describe, expect, test } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { Identity } from '../../src/index.ts'
import { recordWarnings } from '../support/warnings.js'
import { ANYONE, failure, startPeer, startRelay, valuesOf } from '../support/world.js'

const [alice, bob] = [await Identity.create(), await Identity.create()]
const signerOfNext = async (log) => log.get(await log.add('entry')).identity.id

test.each([{}, { private: true }, ANYONE])('the identity of a store signs its writes: %o', async (options) => {
  const log = await (await startPeer()).eventlog('diary', { ...options, identity: alice })
  expect(await signerOfNext(log)).toBe(alice.id)
})

test.each([{}, { private: true }])(
  'a store has the address that a peer of its identity gives it: %o',
  async (options) => {
    const log = await (await startPeer()).eventlog('diary', { ...options, identity: alice })
    expect(log.id).toBe((await (await startPeer({ identity: alice })).eventlog('diary', options)).id)
  },
)

test('a database takes an identity too', async () => {
  expect((await Database.init('shop', await startPeer(), { identity: alice })).access.write).toEqual([alice.id])
})

test('the peer cannot read the private store of another identity', async () => {
  const peer = await startPeer()
  const log = await peer.eventlog('diary', { private: true, identity: alice })
  await log.add('secret')
  await log.close()
  expect(valuesOf(await peer.open(log.address))).toEqual([])
})

test('a store that is open refuses another identity', async () => {
  const peer = await startPeer()
  const { address } = await peer.eventlog('diary', { ...ANYONE, identity: alice })
  expect((await failure(peer.open(address, { identity: bob }))).message).toContain('another `identity`')
})

test('an invite is granted to the identity that joins', async () => {
  const peers = [(await startRelay()).url]
  const log = await (await startPeer({ peers })).eventlog('team', { private: true })
  const joined = await (await startPeer({ peers })).join(await log.invite(), { identity: bob })
  expect(await signerOfNext(joined)).toBe(bob.id)
})

test('a new store is made when the relay has no earlier one', async () => {
  const peer = await startPeer({ peers: [(await startRelay()).url] })
  expect(await signerOfNext(await peer.eventlog('diary', { identity: alice }))).toBe(alice.id)
})

describe('a store that was made while `identity` was ignored', () => {
  async function madeBefore(peer, options) {
    const log = await peer.eventlog('diary', options)
    await log.add('old')
    if (peer.connections.length > 0) await log.synced()
    await log.close()
    return log
  }

  test('opens by name and is signed by the peer, as a warning says', async () => {
    const peer = await startPeer()
    await madeBefore(peer)
    const warnings = recordWarnings()
    const log = await peer.eventlog('diary', { identity: alice })
    expect(valuesOf(log)).toEqual(['old'])
    expect(await signerOfNext(log)).toBe(peer.identity.id)
    expect(warnings).toEqual([expect.stringMatching(/"identity" has no effect.*peer's identity, which signs/)])
  })

  test('takes writes by name if its list of writers gives both identities one address', async () => {
    recordWarnings()
    const peer = await startPeer()
    const write = [peer.identity.id]
    await madeBefore(peer, { write })
    expect(await signerOfNext(await peer.eventlog('diary', { write, identity: alice }))).toBe(peer.identity.id)
  })

  test.each([{}, { private: true }])('opens on a second device: %o', async (options) => {
    recordWarnings()
    const peers = [(await startRelay()).url]
    const first = await startPeer({ peers })
    await madeBefore(first, options)
    const second = await startPeer({ peers, identity: first.identity })
    const log = await second.eventlog('diary', { ...options, identity: alice })
    await log.synced()
    expect(valuesOf(log)).toEqual(['old'])
  })

  test('is readable by address, and takes no write under the wrong name', async () => {
    const peer = await startPeer()
    const { address } = await madeBefore(peer, { private: true })
    const warnings = recordWarnings()
    const log = await peer.open(address, { identity: alice })
    expect(valuesOf(log)).toEqual(['old'])
    expect((await failure(log.add('new'))).code).toBe('ACCESS_DENIED')
    expect(warnings).toEqual([expect.stringContaining('is no member of "diary"')])
  })

  test("does not displace the identity's own store", async () => {
    const peer = await startPeer()
    const own = await madeBefore(peer, { identity: alice })
    await madeBefore(peer)
    expect((await peer.eventlog('diary', { identity: alice })).id).toBe(own.id)
  })
})
