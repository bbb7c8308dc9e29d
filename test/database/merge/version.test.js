import { expect, test } from 'vitest'
import { runMaybeAsync } from '../../../src/base/async/maybe-async.ts'
import { applied } from '../../../src/database/merge/apply-op.ts'
import { Version } from '../../../src/database/merge/version.ts'
import { StoredDocuments } from '../../../src/database/view/tables.ts'
import { startDatabase, watch } from '../../support/databases.js'
import { randomFieldOp } from '../../support/random-ops.js'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

test('versions that share a draft each keep their own document', () => {
  const random = randomForTest()
  for (let round = 0; round < 300; round++) {
    const all = [{ version: new Version(1, '', { a: {}, b: [] }), doc: { a: {}, b: [] } }]
    const given = []
    for (let step = 0; step < 30; step++) {
      const from = random.chance(0.85) ? all.at(-1) : random.pick(all)
      const ops = from.ops && random.chance(0.5) ? from.ops : times(1 + random.below(2), () => randomFieldOp(random))
      from.ops = ops
      all.push({ version: from.version.edited(ops, random.chance(0.3)), doc: applied(structuredClone(from.doc), ops) })
      const { version, doc } = random.pick(all)
      const field = random.pick(['a', 'b', 'c'])
      expect(version.fields([field])[field]).toEqual(doc[field])
      if (random.chance(0.1)) expect(version.peek()).toEqual(doc)
      if (random.chance(0.05)) given.push([version.doc, doc])
    }
    for (const [kept, doc] of [...given, ...all.map(({ version, doc }) => [version.doc, doc])])
      expect(kept).toEqual(doc)
  }
})

test.each([
  ['$set', (n) => ({ [`items.new${n}`]: n })],
  ['$push', (n) => ({ list: -n })],
  ['$addToSet', (n) => ({ list: -n })],
])('%s does not copy a large document whose result is not asked for', async (operator, operand) => {
  const items = Object.fromEntries(times(300, (n) => [`k${n}`, n]))
  const db = await startDatabase()
  const docs = await db.initCollection('docs', { timestamps: true, indexes: ['updatedAt', 'n'] })
  await docs.insertOne({ _id: 1, n: 0, items, list: times(300, (n) => n + 1) })
  watch(docs, { n: { $gt: 5 } })
  const parts = new Set()
  async function update(n) {
    await docs.updateOne({ _id: 1 }, { [operator]: operand(n) }, { pick: ['n'] })
    const doc = runMaybeAsync(new StoredDocuments(db.view.tables, 'docs').get(1)).peek()
    parts.add(doc.items).add(doc.list)
  }
  for (let n = 0; n < 20; n++) await update(n)
  for (let n = 20; n < 40; n += 4) await Promise.all(times(4, (more) => update(n + more)))
  expect(parts.size).toBe(2)
  const { items: after, list } = await docs.findById(1)
  expect(Object.keys(after).length + list.length).toBe(640)
})
