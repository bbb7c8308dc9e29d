import { expect, test } from 'vitest'
import { Account, Workspace } from '../../src/accounts/index.ts'
import { PeerAccount } from '../../src/accounts/local/peer-account.ts'
import { startPerson, startTeam } from '../support/accounts.js'
import { directory, startPeer } from '../support/world.js'

test('a watcher hears once that the peer has come to have an account', async () => {
  const peer = await startPeer()
  const opens = []
  PeerAccount.of(peer).changed.watch(() => opens.push(Account.open(peer)))
  expect(await Account.open(peer)).toBe(null)
  const { account } = await Account.create(peer)
  expect(await Promise.all(opens)).toEqual([account])
})

test.each([true, false])('the relay of a joined workspace is dialed at the next start: %s', async (dialsRelays) => {
  const [{ ann, relay }, path] = [await startTeam(), directory()]
  const bob = await startPerson('Bob', { directory: path })
  await Workspace.join(bob.account, await ann.team.invite())
  await bob.peer.stop()
  const peer = await startPeer({ directory: path })
  PeerAccount.of(peer).device.dialsRelays = dialsRelays
  await Account.open(peer)
  expect(peer.connections.map(({ url }) => url)).toEqual(dialsRelays ? [relay.url] : [])
})
