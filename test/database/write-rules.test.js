import fc from 'fast-check'
import { describe, expect, test } from 'vitest'
import { encodeChangeset } from '../../src/database/merge/changeset.ts'
import { decodeRules, encodeRules } from '../../src/database/rules/rule-set.ts'
import { DATA } from '../../src/log/format/entry.ts'
import { createEncryptionPlugin } from '../../src/plugins/index.ts'
import { Store } from '../../src/stores/store.ts'
import { addDevice, settle, startTeam } from '../support/accounts.js'
import { holds } from '../support/property.js'
import { failure, record } from '../support/world.js'

const RULES = {
  comments: { update: 'author', delete: ['author', 'admin'] },
  settings: { write: 'admin' },
  audit: { update: [], delete: [] },
  '*': { drop: 'admin' },
}

/** Ann owns the workspace, and Bob and Cyd write. Each has the database and its collections open. */
async function start(rules = RULES) {
  const team = await startTeam({ bob: 'write', cyd: 'write' })
  const people = [team.ann, team.bob, team.cyd]
  for (const person of people) {
    person.db = await person.team.database('issues', { rules })
    for (const name of ['comments', 'settings', 'audit', 'tasks']) person[name] = await person.db.initCollection(name)
  }
  return { ...team, sync: () => settle(...people) }
}

/** Writes as a modified client would: with no check, and with the earliest date that the log allows if `early`. */
function forge({ db }, parts, early = false) {
  const { log, membership } = Store.replicaOf(db, true)
  const payload = encodeChangeset({ onceKey: null, drops: [], definitions: [], steps: [], ...parts })
  return membership.writeAccess(
    (batch) => {
      const signer = membership.signerFor('write')
      const sealed = membership.keyring.seal(batch, signer, payload)
      const [{ hash }] = log.permissions.roster.now.acting(signer.publicKey)
      if (early) batch.addEntry(DATA, sealed, [hash], signer, () => 1)
      else batch.write(sealed, signer)
    },
    {
      lookUp: (batch) =>
        batch.fetch(log.permissions.roster.now.acting(membership.identity.signer.publicKey).map(({ hash }) => hash)),
    },
  )
}

const codeOf = async (writing) => (await failure(writing)).code

describe('an honest client', () => {
  test('may do what the rules allow, from any device of its account', async () => {
    const { ann, bob, sync } = await start()
    const [first, second] = await bob.comments.insertMany([{ text: 'a' }, { text: 'b' }])
    await ann.settings.insertOne({ _id: 'theme' })
    await sync()
    const phone = await addDevice(bob)
    const db = await phone.team.database('issues')
    await db.synced()
    await (await db.initCollection('comments')).updateOne({ _id: first._id }, { $set: { text: 'edited' } })
    await db.synced()
    await ann.comments.deleteOne({ _id: second._id })
    await sync()
    expect(await ann.comments.find()).toEqual([{ _id: first._id, text: 'edited' }])
    expect(await bob.settings.find()).toEqual([{ _id: 'theme' }])
    await ann.db.dropCollection('comments')
    await sync()
    expect(await bob.db.listCollections()).not.toContain('comments')
  })

  test('is refused before it writes, with a message that names the rule', async () => {
    const { ann, bob, cyd, sync } = await start()
    const { _id } = await bob.comments.insertOne({ text: 'mine' })
    const entry = await cyd.audit.insertOne({ amount: 10 })
    await sync()
    const head = await cyd.db.getHeadHash()
    expect((await failure(cyd.comments.updateOne({ _id }, { $set: { text: 'x' } }))).message).toBe(
      `Only its author may update a document of "comments", by the database's rules`,
    )
    const refused = [
      () => ann.comments.updateOne({ _id }, { $set: { text: 'x' } }),
      () => cyd.comments.replaceOne({ _id }, { text: 'x' }),
      () => cyd.comments.deleteMany({}),
      () => cyd.comments.insertOne({ _id: 'plain' }),
      () => cyd.comments.insertOne({ _id: `x@${bob.id}` }),
      () => cyd.settings.insertOne({}),
      () => cyd.settings.updateOne({ _id: 1 }, { $set: { a: 1 } }, { upsert: true }),
      () => cyd.audit.updateOne({ _id: entry._id }, { $set: { amount: 1 } }),
      () => cyd.audit.insertOne({ _id: `x@${cyd.id}` }),
      () => cyd.db.dropCollection('tasks'),
    ]
    for (const write of refused) expect(await codeOf(write()), String(write)).toBe('ACCESS_DENIED')
    expect(await cyd.db.getHeadHash()).toBe(head)
    expect(await cyd.comments.find()).toEqual([{ _id, text: 'mine' }])
  })

  test('loses a whole transaction to one refused write, but not the writes beside it', async () => {
    const { bob } = await start()
    const transaction = bob.db.transaction(async (tx) => {
      await tx.collection('tasks').insertOne({ _id: 'in the transaction' })
      await tx.collection('settings').insertOne({})
    })
    expect(await codeOf(transaction)).toBe('ACCESS_DENIED')
    const outcomes = await Promise.allSettled([bob.settings.insertOne({}), bob.tasks.insertOne({ _id: 'beside' })])
    expect(outcomes.map(({ status }) => status)).toEqual(['rejected', 'fulfilled'])
    expect(await bob.tasks.find()).toEqual([{ _id: 'beside' }])
  })

  test('proves who wrote a document', async () => {
    const { ann, bob, cyd, sync } = await start()
    const { _id } = await bob.comments.insertOne({ text: 'a', author: cyd.id })
    await bob.comments.updateOne({ _id: `vote@${bob.id}` }, { $set: { up: true } }, { upsert: true })
    await cyd.tasks.insertOne({ _id: 'task' })
    await sync()
    expect(await ann.comments.authorOf(_id)).toBe(bob.id)
    expect(await ann.comments.authorOf(`vote@${bob.id}`)).toBe(bob.id)
    expect(await ann.comments.authorOf(`absent@${bob.id}`)).toBe(null)
    expect(await ann.tasks.authorOf('task')).toBe(cyd.id)
  })

  test('keeps what it did as an admin after it ceases to be one, and loses what nobody had seen', async () => {
    const { ann, bob, sync, offline, online } = await start()
    await ann.team.setRole(bob.id, 'admin')
    await sync()
    await bob.settings.insertOne({ _id: 'seen' })
    await sync()
    await offline(bob)
    await bob.settings.insertOne({ _id: 'unseen' })
    await ann.team.setRole(bob.id, 'write')
    await online(bob)
    await sync()
    expect(await codeOf(bob.settings.insertOne({ _id: 'late' }))).toBe('ACCESS_DENIED')
    await bob.tasks.insertOne({ _id: 'as a writer' })
    await sync()
    for (const { settings } of [ann, bob]) expect(await settings.find()).toEqual([{ _id: 'seen' }])
    expect(await ann.tasks.count()).toBe(1)
  })

  test('cannot store a document that a plugin changes where its id holds a digest', async () => {
    const { ann } = await startTeam()
    const plugins = [createEncryptionPlugin({ key: new Uint8Array(32) })]
    const db = await ann.team.database('ledger', { rules: { audit: { update: [] } }, plugins })
    const audit = await db.initCollection('audit', { encrypted: ['amount'] })
    expect((await failure(audit.insertOne({ amount: 1 }))).message).toMatch(/let no plugin change the document/)
  })
})

describe('a modified client', () => {
  const insert = (collection, _id, fields = {}) => [collection, [_id], [['insert', [], { _id, ...fields }]]]
  const ATTACKS = {
    "rewrites another's comment": ({ comment }) => ({
      steps: [['comments', [comment], [['set', ['text'], 'forged']]]],
    }),
    "deletes another's comment": ({ comment }) => ({ steps: [['comments', [comment], [['delete', []]]]] }),
    "inserts another's id first": ({ comment }) => ({ steps: [insert('comments', comment, { text: 'forged' })] }),
    'inserts under the name of another': ({ bob }) => ({ steps: [insert('comments', `new@${bob.id}`)] }),
    "gives its document another's id as a field": ({ comment, cyd }) => ({
      steps: [insert('comments', `own@${cyd.id}`, { _id: comment })],
    }),
    'changes the id field afterwards': ({ comment, own }) => ({
      steps: [['comments', [own], [['set', ['_id'], comment]]]],
    }),
    'changes it in an upgrade': ({ comment, own }) => ({
      steps: [['comments', [own], [['upgrade', [], 0, [['set', ['_id'], comment]]]]]],
    }),
    'replaces its own record by an earlier insert': ({ entry }) => ({
      steps: [insert('audit', entry, { amount: 999 })],
    }),
    'writes a setting': () => ({ steps: [insert('settings', 'theme')] }),
    'hides a setting in a transaction': () => ({ steps: [insert('tasks', 'allowed'), insert('settings', 'theme')] }),
    'drops the collection': ({ comment }) => ({
      drops: ['comments'],
      steps: [['comments', [comment], [['delete', []]]]],
    }),
    'takes over the primary key': () => ({ definitions: [['comments', 'text', []]] }),
    'declares a field encrypted': () => ({ definitions: [['comments', null, ['text']]] }),
    "defines an admin's collection": () => ({ definitions: [['settings', 'name', []]] }),
  }

  test('gains nothing on any reader, whatever its dates', async () => {
    const { ann, bob, cyd, sync } = await start()
    const [{ _id: comment }, { _id: own }] = [
      await bob.comments.insertOne({ text: 'a' }),
      await cyd.comments.insertOne({}),
    ]
    const { _id: entry } = await cyd.audit.insertOne({ amount: 10 })
    await sync()
    const stateOf = (person) =>
      Promise.all(['comments', 'settings', 'audit', 'tasks'].map((name) => person[name].find()))
    const before = await stateOf(ann)
    const rejected = record(ann.db.events, 'rejected')
    for (const [name, attack] of Object.entries(ATTACKS)) {
      for (const early of [false, true]) await forge(cyd, attack({ comment, own, entry, bob, cyd }), early)
      await cyd.db.synced()
      await Promise.all([ann.db.synced(), bob.db.synced()])
      expect(rejected.splice(0), name).toHaveLength(2)
      for (const person of [ann, bob, cyd]) expect(await stateOf(person), name).toEqual(before)
    }
    await forge(cyd, { steps: [insert('tasks', 'allowed')] }, true)
    await sync()
    expect(await ann.tasks.find()).toEqual([{ _id: 'allowed' }])
  })

  test('cannot delete by way of a drop that the rules do not name', async () => {
    const { bob, cyd, sync } = await start({ comments: { delete: 'author' } })
    const { _id } = await bob.comments.insertOne({})
    await sync()
    expect(await codeOf(cyd.db.dropCollection('comments'))).toBe('ACCESS_DENIED')
    await forge(cyd, { drops: ['comments'], steps: [['comments', [_id], [['delete', []]]]] })
    await sync()
    expect(await bob.comments.count()).toBe(1)
  })
})

describe('rules as bytes', () => {
  test('are the same for rules that mean the same, and none for rules that restrict nothing', () => {
    expect(encodeRules({ a: { write: 'admin' }, b: {}, '*': { update: ['write', 'admin'] } })).toEqual(
      encodeRules({ a: { delete: ['admin'], insert: 'admin', update: 'admin' } }),
    )
    expect(encodeRules({ a: { write: 'write' } })).toHaveLength(0)
    expect(decodeRules(encodeRules({ a: { write: 'write' }, '*': { write: 'admin' } }))('a').update).toBe(1)
  })

  test.each([
    [[], /rules must be an object/],
    [{ a: 'admin' }, /rules\["a"\] must be an object/],
    [{ a: { updates: 'admin' } }, /not "updates"/],
    [{ a: { update: 'owner' } }, /rules\["a"\].update must be 'write', 'author', 'admin'/],
    [{ a: { write: 'toString' } }, /must be 'write'/],
    [{ a: { drop: 'author' } }, /only a document has one/],
  ])('%j is refused', (rules, message) => {
    expect(() => encodeRules(rules)).toThrow(message)
  })

  test('give rights or a clear error, however they are mutated', async () => {
    const bytes = encodeRules(RULES)
    await holds([fc.nat(bytes.length - 1), fc.nat(255), fc.nat(bytes.length)], (at, byte, length) => {
      try {
        expect(decodeRules(bytes.with(at, byte).subarray(0, length + 20))('comments').insert).toBeLessThan(8)
      } catch (error) {
        expect(error.code).toBe('MALFORMED')
      }
    })
  })
})
