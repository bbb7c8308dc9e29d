import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { openDocument } from '../../src/yjs/index.ts'
import { namesIn, read, textOf, writers } from '../support/documents.js'
import { randomForTest } from '../support/seed.js'
import { record, startPeer, until } from '../support/world.js'

const mapOf = ({ doc }) => doc.getMap('map')

describe.each([false, true])('private: %s', (isPrivate) => {
  /** The owner has written, and is then offline. `strike()` voids all that the thief writes, and syncs everyone. */
  async function theft(options) {
    const world = await writers({ owner: 'owner', honest: 'write', thief: 'write' }, { private: isPrivate, ...options })
    const { owner, honest, thief, sync } = world
    textOf(owner.store).insert(0, 'one two')
    mapOf(owner.store).set('key', 'first')
    await sync()
    await owner.leave()
    const strike = async () => {
      const hash = await owner.store.access.revoke('write', thief.id)
      await Promise.all([owner.come(), honest.come()])
      await sync(owner, honest)
      return hash
    }
    return { ...world, strike }
  }

  test('an honest writer types inside an insertion that is later voided, then elsewhere: all of that stays', async () => {
    const { owner, honest, thief, sync, strike } = await theft()
    textOf(thief.store).insert(3, ' STOLEN')
    textOf(thief.store).delete(11, 3)
    await sync(thief, honest)
    textOf(honest.store).insert(7, '-inside-')
    textOf(honest.store).insert(0, 'zero ')
    await sync(honest)
    const revocation = await strike()
    expect([read(owner.store), read(honest.store)]).toEqual(['zero one-inside- two', 'zero one-inside- two'])
    await owner.store.access.undo(revocation)
    await sync(owner, honest)
    expect([read(owner.store), read(honest.store)]).toEqual(['zero one STO-inside-LEN ', 'zero one STO-inside-LEN '])
  })

  test('the app hears of the rebuilt document, whose awareness goes on, and edits to the old one still count', async () => {
    const { owner, honest, thief, sync, strike } = await theft()
    honest.store.awareness.setLocalStateField('name', 'Honest')
    textOf(thief.store).insert(3, ' STOLEN')
    await sync(thief, honest)
    const [old, rebuilt] = [honest.store.doc, record(honest.store.events, 'rebuilt')]
    const { doc } = owner.store
    await strike()
    expect(rebuilt).toEqual([[honest.store.id, honest.store.doc, old]])
    expect(read(honest.store)).toBe('one two')
    expect(honest.store.awareness.doc).toBe(honest.store.doc)
    textOf({ doc: old }).insert(7, '!')
    await sync(honest, owner)
    expect([read(honest.store), read({ doc })]).toEqual(['one! two', 'one! two'])
    await until(() => namesIn(owner.store).join() === 'Honest')
  })

  test('an edit that is not stored yet when its anchor is voided stays', async () => {
    const { owner, honest, thief, sync, address } = await theft()
    await honest.store.close()
    const store = await openDocument(honest.peer, address, { batchMs: Infinity })
    textOf(store).insert(0, '>')
    await store.synced()
    textOf(thief.store).insert(0, 'STOLEN')
    await thief.store.synced()
    await until(() => read(store).includes('STOLEN'))
    textOf(store).insert(read(store).indexOf('LEN'), '!')
    await owner.store.access.revoke('write', thief.id)
    await owner.come()
    await until(() => !read(store).includes('STO') && read(store).includes('!'))
    await sync({ store }, owner)
    expect(read(owner.store)).toEqual(read(store))
    expect(read(store)).toHaveLength(9)
  })

  test('a void value of a map displaces nothing, and one that was set over it stands, also after a snapshot', async () => {
    const { owner, honest, thief, sync, strike, address } = await theft()
    for (const key of ['key', 'key', 'fresh', 'alone']) mapOf(thief.store).set(key, 'STOLEN')
    await sync(thief, honest)
    mapOf(honest.store).set('fresh', 'honest')
    await sync(honest)
    const old = honest.store.doc
    await strike()
    for (const { store } of [owner, honest]) expect(mapOf(store).toJSON()).toEqual({ key: 'first', fresh: 'honest' })
    for (let round = 0; round < 70; round++) {
      textOf(owner.store).insert(0, '.')
      await owner.store.flush()
    }
    await owner.store.close()
    const store = await openDocument(owner.peer, address)
    mapOf({ doc: old }).set('key', 'second')
    await sync(honest, { store })
    expect(mapOf(store).toJSON()).toEqual({ key: 'second', fresh: 'honest' })
  })
})

test('whatever is edited and revoked in whatever order, devices agree, and show exactly the honest text', async () => {
  const random = randomForTest()
  for (let round = 0; round < 30; round++) {
    const world = await writers(
      { owner: 'owner', a: 'write', b: 'write', thief: 'write' },
      { private: round % 2 === 1 },
    )
    const { owner, a, b, thief, sync, relay, address } = world
    const honest = new Set()
    const revokeAt = 10 + random.below(25)
    const keep = await owner.store.getHeadHash()
    for (const member of [owner, a, b, thief]) await member.leave()
    for (let step = 0; step < 40; step++) {
      const member = random.pick([owner, a, b, thief, thief])
      if (step === revokeAt) await owner.store.access.revoke('write', thief.id, { keep })
      if (random.chance(0.4)) {
        await member.come()
        await member.store.synced().catch((error) => {
          expect(member.id).toBe(thief.id)
          expect(error.code).toBe('ACCESS_DENIED')
        })
        await member.leave()
      }
      const { doc } = member.store
      if (!doc.store.clients.has(doc.clientID)) doc.clientID = random.below(2 ** 32)
      const text = textOf(member.store)
      const letter = member === thief ? '#' : String.fromCharCode(0x4e00 + step)
      const at = random.below(text.length + 1)
      if (member === thief && at < text.length && random.chance(0.4)) text.delete(at, 1)
      else text.insert(at, letter.repeat(2))
      mapOf(member.store).set(random.pick(['x', 'y']), letter)
      if (member !== thief) honest.add(letter)
    }
    for (const member of [owner, a, b]) await member.come()
    const late = await startPeer({ peers: [relay.url], identity: a.peer.identity })
    await sync(owner, a, b)
    const newcomer = { store: await late.open(address) }
    await sync(owner, a, b, newcomer)
    expect([...read(owner.store)].sort().join('')).toBe([...honest].map((letter) => letter.repeat(2)).join(''))
    expect(Object.values(mapOf(owner.store).toJSON())).not.toContain('#')
    for (const { store } of [a, b, newcomer]) {
      expect(read(store)).toBe(read(owner.store))
      expect(mapOf(store).toJSON()).toEqual(mapOf(owner.store).toJSON())
      expect(store.doc.store.pendingStructs).toBeNull()
    }
    expect(Y.encodeStateVector(a.store.doc)).toEqual(Y.encodeStateVector(newcomer.store.doc))
    await Promise.all([...[owner, a, b, thief].map(({ peer }) => peer.stop()), late.stop(), relay.close()])
  }
})

test('a void value whose origin comes later displaces nothing either', async () => {
  const { owner, honest, thief, sync } = await writers({ owner: 'owner', honest: 'write', thief: 'write' })
  await owner.leave()
  mapOf(owner.store).set('key', 'honest')
  const doc = new Y.Doc()
  Y.applyUpdate(doc, Y.encodeStateAsUpdate(owner.store.doc))
  const updates = record(doc, 'update')
  mapOf({ doc }).set('key', 'STOLEN')
  await thief.store.write('UPDATE', null, updates[0][0])
  await sync(thief, honest)
  textOf(honest.store).insert(0, 'text')
  await sync(honest)
  await owner.store.access.revoke('write', thief.id)
  await owner.come()
  await sync(owner, honest)
  for (const { store } of [owner, honest]) expect(mapOf(store).toJSON()).toEqual({ key: 'honest' })
})
