// Two admins that have both uses of one invite, in opposite orders.
import { expect, onTestFinished, test } from 'vitest'
import { rosterOf } from '../../src/access/roster/roster.ts'
import { Account } from '../../src/accounts/index.ts'
import { decodeLink } from '../../src/accounts/links.ts'
import { copy } from '../../src/accounts/roster/copying.ts'
import { guestsOf } from '../../src/accounts/roster/guests.ts'
import { signed } from '../../src/accounts/roster/issuing.ts'
import { ACCOUNTS } from '../../src/base/account-limits.ts'
import { keyToId } from '../../src/crypto/backend.ts'
import { Identity } from '../../src/index.ts'
import { settle, startTeam } from '../support/accounts.js'
import { startProxy } from '../support/network/wire.js'
import { until } from '../support/world.js'

const localOf = ({ account }) => Account.localOf(account).current[0]

/** An invite of Ann's, who is then offline, and two uses that no log has yet. `low` has the lower id. */
async function startWithUses() {
  const team = await startTeam({ bob: 'admin' })
  const { ann, bob, offline } = team
  const { signer } = Identity.fromSeed(decodeLink(await ann.team.invite()).seed)
  await settle(ann, bob)
  await offline(ann)
  const { log, device } = localOf(ann)
  const credential = guestsOf(log).find(({ statement }) => statement.subject === signer.publicKey)
  const use = (byte) => {
    const subject = Identity.fromSeed(new Uint8Array(32).fill(byte)).signer.publicKey
    return signed(device.runtime, { log, signer, credential }, { kind: 'member', subject, role: 'write' })
  }
  const [low, high] = (await Promise.all([use(1), use(2)])).sort((a, b) => (a.at(-1).id < b.at(-1).id ? -1 : 1))
  return { ...team, invite: credential.statement, low, high }
}

const userOf = (use) => keyToId(use.at(-1).subject)
const writersOf = async ({ team }) => (await team.members()).flatMap(({ id, role }) => (role === 'write' ? id : []))

async function take(person, chains) {
  const local = localOf(person)
  await copy(local.log, chains)
  await local.upkeep.run()
}

test('an admin that has removed one user keeps the other, although a later list puts the removed one first', async () => {
  const { ann, bob, invite, low, high } = await startWithUses()
  await take(ann, [high, low])
  expect(await writersOf(ann)).toEqual([userOf(high)])
  const { device, issuer } = localOf(bob)
  const listed = new Set([low, high].map((use) => use.at(-1).id))
  const closing = await signed(device.runtime, issuer, {
    kind: 'member removal',
    targets: new Set([invite.id]),
    listed,
  })
  await take(ann, [closing])
  expect(rosterOf(localOf(ann).log).standing.map(({ statement }) => statement.id)).toContain(closing.at(-1).id)
  expect(await writersOf(ann)).toEqual([userOf(high)])
})

/** Connects Ann to the relay, which never gets to send her its entries. */
async function beginToCatchUp({ ann, relay }) {
  const isHeldBack = ({ direction, type }) => direction === 'down' && ['pack', 'live'].includes(type)
  const proxy = await startProxy(relay.url, (message) => isHeldBack(message) && 'drop')
  await ann.peer.connect(proxy.url)
  await until(() => localOf(ann).replica.status === 'syncing')
  return proxy
}

test('an admin that is catching up removes no user until it has heard what the others did', async () => {
  const team = await startWithUses()
  const { ann, bob, online, low, high } = team
  await take(bob, [high, low])
  await bob.team.synced()
  expect(await writersOf(bob)).toEqual([userOf(high)])
  const proxy = await beginToCatchUp(team)
  await take(ann, [low, high])
  await online(ann)
  await until(() => localOf(ann).replica.status === 'synced')
  await ann.peer.hangUp(proxy.url)
  await settle(ann, bob)
  expect(await writersOf(ann)).toEqual([userOf(high)])
  expect(await writersOf(bob)).toEqual([userOf(high)])
})

test('a peer that never finishes sending only delays the removal of a second user', async () => {
  const team = await startWithUses()
  const { ann, low, high } = team
  await beginToCatchUp(team)
  const { takeoverMs } = ACCOUNTS
  onTestFinished(() => void Object.assign(ACCOUNTS, { takeoverMs }))
  ACCOUNTS.takeoverMs = 50
  await take(ann, [low, high])
  await until(async () => (await writersOf(ann)).length === 1)
  expect(await writersOf(ann)).toEqual([userOf(low)])
  expect(localOf(ann).replica.status).toBe('syncing')
})
