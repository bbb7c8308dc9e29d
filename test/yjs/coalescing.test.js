import { expect, test } from 'vitest'
import * as Y from 'yjs'
import { coalesced } from '../../src/yjs/coalescing.ts'
import { openDocument } from '../../src/yjs/index.ts'
import { read, textOf, writers } from '../support/documents.js'
import { randomForTest } from '../support/seed.js'
import { record, startPeer, times, until } from '../support/world.js'

const BURSTS = {
  typing: (doc, at) => doc.getText('text').insert(at, 'x'),
  'typing with corrections': (doc, at) => {
    const text = doc.getText('text')
    if (at % 10 === 9) text.delete(text.length - 1, 1)
    else text.insert(text.length, 'x')
  },
  'typing that is all deleted again': (doc, at) =>
    at < 500 ? doc.getText('text').insert(at, 'x') : doc.getText('text').delete(0, 1),
  'pushing to an array': (doc, at) => doc.getArray('list').push([at]),
  'setting one key': (doc, at) => doc.getMap('map').set('position', { x: at, y: at }),
  'replacing a shared type': (doc, at) => doc.getMap('map').set('shape', new Y.Map(Object.entries({ x: at, y: at }))),
}

test.each(Object.keys(BURSTS))('1,000 edits of %s take at most twice what Yjs encodes them in', async (name) => {
  const store = await openDocument(await startPeer(), 'notes')
  const changes = record(store.events, 'change')
  for (let at = 0; at < 1000; at++) BURSTS[name](store.doc, at)
  await store.flush()
  const [[, [{ update }]]] = changes
  const copy = new Y.Doc()
  Y.applyUpdate(copy, update)
  expect(Y.encodeStateAsUpdate(copy)).toEqual(Y.encodeStateAsUpdate(store.doc))
  expect(update.length).toBeLessThanOrEqual(2 * Y.encodeStateAsUpdate(store.doc).length)
})

test('edits to a type that another writer deletes before they are stored outlast the revocation of that writer', async () => {
  const { owner, thief, sync, address } = await writers({ owner: 'owner', thief: 'write' })
  await owner.store.close()
  const store = await openDocument(owner.peer, address, { batchMs: Infinity })
  const paragraph = store.doc.getMap('map').set('paragraph', new Y.Text('old'))
  textOf(store).insert(0, 'text')
  await sync({ store }, thief)
  const keep = await store.getHeadHash()
  for (const letter of ' new') paragraph.insert(paragraph.length, letter)
  thief.store.doc.getMap('map').delete('paragraph')
  textOf(thief.store).delete(0, 4)
  await until(() => read(store) === '')
  await store.flush()
  await store.access.revoke('write', thief.id, { keep })
  expect(String(store.doc.getMap('map').get('paragraph'))).toBe('old new')
  expect(read(store)).toBe('text')
})

function editAtRandom(random, doc) {
  const map = doc.getMap('map')
  const nested = [...map.values()].filter((value) => value instanceof Y.AbstractType)
  const type = random.pick([doc.getText('text'), doc.getText('text'), doc.getArray('list'), map, ...nested])
  const value = () => random.pick([() => random.below(9), () => [1], () => new Y.Text('in'), () => new Y.Map()])()
  if (type instanceof Y.Map) {
    const key = random.pick(['a', 'b'])
    return random.chance(0.2) ? type.delete(key) : type.set(key, value())
  }
  const at = random.chance(0.6) ? type.length : random.below(type.length + 1)
  const from = random.below(type.length)
  const length = Math.min(1 + random.below(3), type.length - from)
  if (length > 0 && random.chance(0.3)) type.delete(from, length)
  else if (type instanceof Y.Array) type.insert(at, times(1 + random.below(3), value))
  else if (length > 0 && random.chance(0.1)) type.format(from, length, { bold: random.pick([true, null]) })
  else type.insert(at, random.pick(['a', 'bcd', '😀']))
}

test('coalesced edits give the same document as the edits one by one, whatever others do between them', () => {
  const random = randomForTest()
  const stateAfter = (updates) => {
    const [doc, fresh] = [new Y.Doc(), new Y.Doc()]
    for (const update of updates) Y.applyUpdate(doc, update)
    Y.applyUpdate(fresh, Y.encodeStateAsUpdate(doc))
    const content = [doc.getText('text').toDelta(), doc.getArray('list').toJSON(), doc.getMap('map').toJSON()]
    return { content, snapshot: Y.encodeSnapshot(Y.snapshot(fresh)), pending: doc.store.pendingStructs }
  }
  for (let round = 0; round < 200; round++) {
    const docs = times(3, (at) => Object.assign(new Y.Doc(), { clientID: at + 1 }))
    const [edits, entries, bursts] = [[], [], docs.map(() => [])]
    for (const [at, doc] of docs.entries())
      doc.on('update', (update, from) => from !== 'log' && bursts[at].push(update))
    const store = (at) => {
      edits.push(...bursts[at])
      entries.push(coalesced(bursts[at].splice(0)))
    }
    for (let step = 0; step < 80; step++) {
      const at = random.below(docs.length)
      const choice = random.below(10)
      if (choice === 0) store(at)
      else if (choice === 1) for (const entry of entries) Y.applyUpdate(docs[at], entry, 'log')
      else editAtRandom(random, docs[at])
    }
    for (const at of docs.keys()) store(at)
    expect(stateAfter(entries)).toEqual(stateAfter(edits))
  }
})
