// What a modified client can and cannot do with statements. Each goes to a log as a peer's pack would.

import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { encodeAccessOp } from '../../src/access/ops.ts'
import { deviceConsent, isDeviceConsent } from '../../src/access/roster/consent.ts'
import { rosterOf } from '../../src/access/roster/roster.ts'
import { decodeScope, encodeScope } from '../../src/access/roster/scope.ts'
import { decodeStatement, isSigned, issue } from '../../src/access/roster/statement.ts'
import { decodeLink, encodeLink } from '../../src/accounts/links.ts'
import { chainOf, copy } from '../../src/accounts/roster/copying.ts'
import { deviceIssuer, signed, signedRemovals, writeCutoff } from '../../src/accounts/roster/issuing.ts'
import { systemRuntime } from '../../src/base/runtime.ts'
import { fromBinary } from '../../src/codec/bytes.ts'
import { Identity } from '../../src/index.ts'
import { ACCESS } from '../../src/log/format/entry.ts'
import { ingest } from '../../src/log/ingest.ts'
import { Store } from '../../src/stores/store.ts'
import { addDevice, settle, startPerson, startTeam } from '../support/accounts.js'
import { packBy } from '../support/forge.js'
import { holds } from '../support/property.js'
import { failure, times } from '../support/world.js'

const logOf = (store) => Store.replicaOf(store, false).log
const workspaceLogOf = ({ peer, team }) => peer.openStores.replicaOf(team.address.split('/')[2]).log
const keyOf = ({ peer }) => peer.identity.signer.publicKey
const issuerOf = (person, log = workspaceLogOf(person)) => deviceIssuer(log, person.peer.identity.signer)
const sign = (issuer, claim, ...consenting) => signed(systemRuntime, issuer, claim, ...consenting)
const stranger = async () => (await Identity.create()).signer
const credentialOf = (log, person) => rosterOf(log).index.credentialsOf(keyOf(person))[0]

describe('a statement is refused', () => {
  test('if its issuer lacks the role', async () => {
    const { ann, bob, cyd } = await startTeam({ bob: 'write', cyd: 'admin' })
    const log = workspaceLogOf(ann)
    const subject = (await stranger()).publicKey
    const targets = new Set([credentialOf(log, cyd).member.statement.id])
    const claims = [
      [bob, { kind: 'member', subject, role: 'read' }],
      [bob, { kind: 'invite', subject, role: 'read', expires: 0 }],
      [bob, { kind: 'member removal', targets, listed: new Set() }],
      [cyd, { kind: 'member', subject, role: 'admin' }],
      [cyd, { kind: 'invite', subject, role: 'admin', expires: 0 }],
    ]
    for (const [person, claim] of claims)
      expect((await failure(copy(log, [await sign(issuerOf(person, log), claim)]))).message).toMatch(
        /its issuer may not make/,
      )
  })

  test("if an invite's key makes anything but a member of its own role", async () => {
    const { ann } = await startTeam()
    const { signer } = Identity.fromSeed(decodeLink(await ann.team.invite({ role: 'read' })).seed)
    const log = workspaceLogOf(ann)
    const issuer = { log, signer, credential: rosterOf(log).index.credentialsOf(signer.publicKey)[0] }
    const subject = (await stranger()).publicKey
    for (const claim of [
      { kind: 'member', role: 'write' },
      { kind: 'invite', role: 'read', expires: 0 },
    ])
      expect((await failure(copy(log, [await sign(issuer, { subject, ...claim })]))).code).toBe('INVALID_ENTRY')
  })

  test('if it comes from another workspace, or lies beneath another certificate', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const other = await ann.team.constructor.create(ann.account, 'Other')
    const [log, otherLog] = [workspaceLogOf(ann), workspaceLogOf({ ...ann, team: other })]
    const chain = await sign(issuerOf(ann), { kind: 'member', subject: (await stranger()).publicKey, role: 'admin' })
    expect((await failure(copy(otherLog, [chain]))).message).toMatch(/not issued under its parent/)
    const misplaced = [...chainOf(credentialOf(log, bob)), chain.at(-1)]
    expect((await failure(copy(log, [misplaced]))).message).toMatch(/not issued under its parent/)
  })

  test("if it claims another's device, which has not signed it", async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const chain = await sign(issuerOf(bob), { kind: 'device', subject: keyOf(ann) }, await stranger())
    expect((await failure(copy(workspaceLogOf(ann), [chain]))).code).toBe('BAD_SIGNATURE')
  })

  test('if it makes a member of an account log, where that would be a device that no list shows', async () => {
    const ann = await startPerson('Ann')
    const log = ann.peer.openStores.account.current.log
    const chain = await sign(issuerOf(ann, log), {
      kind: 'member',
      subject: (await stranger()).publicKey,
      role: 'read',
    })
    expect((await failure(copy(log, [chain]))).message).toMatch(/does not belong in this log/)
  })

  test("if a stranger copies an account's devices into a plain store that its phrase owns", async () => {
    const ann = await startPerson('Ann')
    const plain = logOf(await ann.peer.keyvalue('plain', { write: [ann.id] }))
    const chain = chainOf(credentialOf(ann.peer.openStores.account.current.log, ann))
    expect((await failure(copy(plain, [chain]))).message).toMatch(/does not belong in this log/)
    expect(plain.permissions.hasRoster).toBe(false)
  })

  test('in any entry but its own, so that copying it cannot fill a disk', async () => {
    const { ann } = await startTeam()
    const log = workspaceLogOf(ann)
    const payload = encodeAccessOp({ op: 'certify', body: credentialOf(log, ann).statement.bytes })
    const nobody = Identity.fromSeed(new Uint8Array(32))
    const fixed = { kind: ACCESS, time: 0, nonce: '\0'.repeat(8) }
    for (const [identity, fields] of [
      [nobody, { ...fixed, time: 1 }],
      [nobody, { ...fixed, nonce: 'testtest' }],
      [ann.peer.identity, fixed],
    ]) {
      const { pack } = await packBy(identity, log.manifest.id, [], payload, fields)
      expect((await failure(ingest(log, pack, { source: {}, isNeeded: () => true }))).message).toMatch(
        /not the one entry that holds its statement/,
      )
    }
  })
})

describe('a removal', () => {
  const removal = (person, kind, target) => signedRemovals(systemRuntime, issuerOf(person), kind, [target], [])

  test('does nothing to an equal, or to a device above or beside its issuer', async () => {
    const { ann, bob, cyd } = await startTeam({ bob: 'admin', cyd: 'admin' })
    const [phone, tablet] = [await addDevice(bob), await addDevice(bob)]
    await settle(phone, tablet, bob, ann)
    const log = workspaceLogOf(ann)
    await copy(log, await removal(bob, 'member removal', credentialOf(log, cyd).member))
    await copy(log, await removal(bob, 'member removal', credentialOf(log, phone)))
    for (const target of [bob, tablet, cyd, phone])
      await copy(log, await removal(phone, 'device removal', credentialOf(log, target)))
    for (const person of [bob, cyd, phone, tablet]) expect(log.permissions.holds(keyOf(person), 'admin')).toBe(true)
  })

  test('that its target copies into a store ahead of the cutoff voids nothing there', async () => {
    const { ann, bob, offline, online } = await startTeam({ bob: 'write' })
    const his = await bob.team.store('notes', 'keyvalue')
    await his.put('kept', 1)
    await settle(bob, ann)
    await offline(ann)
    await ann.team.remove(bob.id)
    const { standing } = rosterOf(workspaceLogOf(ann))
    await copy(logOf(his), standing.map(chainOf))
    await his.synced()
    expect(his.all).toEqual({ kept: 1 })
    await online(ann)
    const hers = await ann.team.store('notes', 'keyvalue')
    await settle(ann)
    expect(hers.all).toEqual({ kept: 1 })
  })

  test('takes no cutoff and no completion from a writer', async () => {
    const { ann, bob, cyd, offline } = await startTeam({ bob: 'write', cyd: 'write' })
    const his = await bob.team.store('notes', 'keyvalue')
    await his.put('kept', 1)
    const hers = await cyd.team.store('notes', 'keyvalue')
    await settle(bob, cyd, ann)
    await Promise.all([ann, cyd].map(offline))
    await ann.team.remove(bob.id)
    const removal = rosterOf(workspaceLogOf(ann)).standing.at(-1)
    await copy(logOf(hers), [
      chainOf(removal),
      await sign(issuerOf(cyd), { kind: 'completion', removal: removal.statement.id }),
    ])
    const { signer } = cyd.peer.identity
    expect((await failure(writeCutoff(logOf(hers), removal.statement.id, signer))).code).toBe('ACCESS_DENIED')
    const payload = encodeAccessOp({ op: 'cutoff', body: fromBinary(removal.statement.id) })
    const compose = (batch) => batch.addEntry(ACCESS, payload, logOf(hers).state.sortedHeads(), signer)
    expect((await failure(logOf(hers).append({ weight: 1024, compose }))).message).toMatch(
      /cutoff that its writer may not/,
    )
    await hers.getHeadHash()
    expect(hers.all).toEqual({ kept: 1 })
  })

  test('stops its target from growing a log with statements', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const issuer = issuerOf(bob)
    await ann.team.remove(bob.id)
    await ann.team.synced()
    const log = workspaceLogOf(ann)
    const { end } = log.state
    const devices = await Promise.all(times(3, stranger))
    const chains = await Promise.all(
      devices.map((signer) => sign(issuer, { kind: 'device', subject: signer.publicKey }, signer)),
    )
    expect(await copy(log, chains)).toBe(false)
    expect(log.state.end).toBe(end)
  })

  test('of a member who has flooded the log is spread over several statements, and keeps its history', async () => {
    const { ann, bob } = await startTeam({ bob: 'write' })
    const his = await bob.team.store('notes', 'keyvalue')
    await his.put('kept', 1)
    await settle(bob, ann)
    await bob.peer.stop()
    const log = workspaceLogOf(ann)
    const issuer = issuerOf(bob, log)
    const junk = await Promise.all(times(3001, () => sign(issuer, { kind: 'completion', removal: log.manifest.id })))
    await copy(log, junk)
    await ann.team.remove(bob.id)
    const removals = rosterOf(log).now.removalsOf(credentialOf(log, bob).member)
    expect(removals).toHaveLength(2)
    const hers = await ann.team.store('notes', 'keyvalue')
    await hers.synced()
    expect(hers.all).toEqual({ kept: 1 })
  })
})

test("a member cannot get a limited store's key by naming it in a wrap for another list", async () => {
  const { ann, bob, cyd } = await startTeam({ bob: 'write', cyd: 'write' })
  const pay = await ann.team.store('pay', 'keyvalue', { members: [bob.id] })
  await pay.put('secret', 1)
  await settle(ann, cyd)
  const { log, membership } = cyd.peer.openStores.replicaOf(workspaceLogOf(cyd).manifest.cid)
  const { accessOp } = log.state.access.findLast((entry) => entry.accessOp.accounts)
  const signer = cyd.peer.identity.signer
  const forge = (accounts) =>
    membership.writeAccess((batch) => batch.appendAccess(() => ({ ...accessOp, accounts }), signer))
  expect((await failure(forge(accessOp.accounts))).message).toMatch(/a list of members that its writer is not on/)
  const theirs = [credentialOf(log, ann).account, credentialOf(log, cyd).account].sort()
  await Promise.all([forge(undefined), forge(theirs)])
  await settle(cyd, ann, bob, cyd)
  for (const accounts of [[], theirs, accessOp.accounts])
    expect(membership.keyring.of(accounts).has(accessOp.keys[0])).toBe(false)
})

describe('mutated bytes give a value or a clear error', () => {
  const mutations = (bytes) =>
    fc.tuple(fc.nat(bytes.length - 1), fc.integer({ min: 1, max: 255 }), fc.nat(bytes.length * 3))
  const mutate = (bytes, [at, flip, length]) => bytes.with(at, bytes[at] ^ flip).subarray(0, length)
  const attempt = (decode) => {
    try {
      return decode()
    } catch (error) {
      expect(['MALFORMED', 'INVALID_INVITE', 'UNSUPPORTED']).toContain(error.code)
    }
  }

  test('as a statement, which then no longer verifies', async () => {
    const [issuer, device] = [await stranger(), await stranger()]
    const [subject, id] = [device.publicKey, issuer.publicKey]
    const claims = [
      [{ kind: 'device', subject }, device],
      [{ kind: 'invite', subject, role: 'write', expires: 1e12 }],
      [{ kind: 'member removal', targets: new Set([id]), listed: new Set([id, subject]) }],
      [{ kind: 'completion', removal: id }],
    ]
    for (const [claim, ...consenting] of claims) {
      const statement = await issue(systemRuntime, claim, { context: id, under: id }, issuer, ...consenting)
      expect(statement).toMatchObject(claim)
      expect(await isSigned(statement)).toBe(true)
      await holds(
        [mutations(statement.bytes)],
        async (mutation) => {
          const read = attempt(() => decodeStatement(mutate(statement.bytes, mutation)))
          expect(read && (await isSigned(read))).toBeFalsy()
        },
        100,
      )
    }
  })

  test('as a scope', async () => {
    const members = [(await stranger()).publicKey, (await stranger()).publicKey].sort()
    const bytes = encodeScope({ kind: 'store', workspace: members[0], members, rules: Uint8Array.of(1, 2) })
    await holds([mutations(bytes)], (mutation) => {
      const mutated = mutate(bytes, mutation)
      const scope = attempt(() => decodeScope(mutated))
      if (scope) expect(encodeScope(scope)).toEqual(mutated)
    })
  })

  test('as a link, whose secret no message shows', async () => {
    const link = {
      kind: 'workspace',
      log: 'x'.repeat(32),
      seed: new Uint8Array(32),
      expires: 1,
      name: 'Acme',
      relays: ['ws://127.0.0.1:1/'],
    }
    const text = encodeLink(link)
    expect(decodeLink(text)).toEqual(link)
    await holds([fc.nat(text.length - 2), fc.string({ maxLength: 3 })], (at, insertion) => {
      const mutated = text.slice(0, at) + insertion + text.slice(at + 1)
      try {
        expect(decodeLink(mutated)).toEqual(link)
      } catch (error) {
        expect(['INVALID_INVITE', 'UNSUPPORTED']).toContain(error.code)
        expect(error.message).not.toContain(text.slice(30, 50))
      }
    })
  })

  test("as a device's hosting consent, which then counts for nothing", async () => {
    const { bob } = await startTeam({ bob: 'write' })
    const { permissions, manifest } = logOf(await bob.team.store('notes', 'keyvalue'))
    const message = fromBinary(manifest.id)
    const consent = await deviceConsent(permissions, bob.peer.identity.signer, message)
    expect(await isDeviceConsent(manifest, consent, message)).toBe(true)
    await holds(
      [mutations(consent)],
      async (mutation) => {
        expect(await isDeviceConsent(manifest, mutate(consent, mutation), message)).toBe(false)
      },
      100,
    )
  })
})
