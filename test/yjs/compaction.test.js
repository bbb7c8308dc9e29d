import { describe, expect, test } from 'vitest'
import * as Y from 'yjs'
import { verify } from '../../src/backup/index.ts'
import { read, textOf } from '../support/documents.js'
import { confirmed, DAY_MS, pruningTeam, SECRET } from '../support/pruning.js'
import { randomForTest } from '../support/seed.js'
import { until } from '../support/world.js'

const authors = (roles, options) => pruningTeam(roles, { type: 'yjs', ...options })

describe.each([false, true])('private: %s', (isPrivate) => {
  test('deleted text goes, the document stays the same object, and a year of unsent edits merges', async () => {
    const { ann, bob, sync, holders, newcomer, skip } = await authors(
      { ann: 'owner', bob: 'write' },
      { private: isPrivate },
    )
    const { doc } = ann.store
    textOf(ann.store).insert(0, `start ${SECRET} end`)
    await sync()
    await bob.leave()
    textOf(bob.store).insert(10, '[late]')
    await bob.store.flush()
    skip(365 * DAY_MS)
    textOf(ann.store).delete(6, SECRET.length)
    expect(await ann.store.compact()).toMatchObject({ entries: 2 })
    textOf(ann.store).insert(0, 'new ')
    await ann.store.compact()
    await sync(ann)
    expect(read(await newcomer())).toBe('new start  end')
    await bob.come()
    await sync()
    await confirmed(ann.store, 3)
    expect(holders(SECRET)).toEqual([])
    for (const store of [ann.store, bob.store, await newcomer()]) expect(read(store)).toBe('new start [late] end')
    expect(ann.store.doc).toBe(doc)
    expect(await verify(bob.peer)).toMatchObject([{ problems: [] }])
  })
})

test('admins who edit and compact apart end with the text that Yjs itself gives', async () => {
  const random = randomForTest()
  const { ann, bob, sync, newcomer } = await authors({ ann: 'owner', bob: 'admin' })
  const plain = new Y.Doc()
  for (const { store } of [ann, bob])
    store.doc.on('update', (update, _origin, _doc, { local }) => local && Y.applyUpdate(plain, update))
  for (let round = 0; round < 8; round++) {
    await Promise.all([ann.leave(), bob.leave()])
    for (const { store } of [ann, bob]) {
      for (let edits = 0; edits < 6; edits++) {
        const text = textOf(store)
        if (text.length > 3 && random.chance(0.4)) text.delete(random.below(text.length - 2), 2)
        else text.insert(random.below(text.length + 1), `<${round}${edits}>`)
        if (random.chance(0.25)) await store.compact()
      }
    }
    await Promise.all([ann.come(), bob.come()])
    await sync()
    for (const store of [ann.store, bob.store, await newcomer()]) expect(read(store)).toBe(read({ doc: plain }))
  }
})

test('a revocation after a compaction takes back only what came after it', async () => {
  const { ann, bob, sync, newcomer } = await authors({ ann: 'owner', bob: 'write' })
  textOf(bob.store).insert(0, 'kept')
  await sync(bob, ann)
  await ann.store.compact()
  await sync()
  await ann.leave()
  textOf(bob.store).insert(4, ' void')
  await bob.store.synced()
  await ann.store.access.revoke('write', bob.id)
  await ann.come()
  await until(() => read(bob.store) === 'kept')
  expect(read(await newcomer())).toBe('kept')
})
