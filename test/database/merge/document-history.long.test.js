// A document's history is kept in segments, with checkpoints and squashed edits. None of that may show.
import { afterEach, expect, test, vi } from 'vitest'
import { runMaybeAsync } from '../../../src/base/async/maybe-async.ts'
import { DATABASE } from '../../../src/base/limits.ts'
import { Draft } from '../../../src/database/merge/apply-op.ts'
import { Coverage } from '../../../src/database/view/coverage.ts'
import { dump, readDump } from '../../../src/database/view/dump.ts'
import { EditQueue } from '../../../src/database/view/edit-queue.ts'
import { StoredDocuments, Tables } from '../../../src/database/view/tables.ts'
import { orderKey } from '../../../src/log/format/entry.ts'
import { useLimits } from '../../support/page-stores.js'
import { randomOp } from '../../support/random-ops.js'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

afterEach(() => void vi.restoreAllMocks())

/** Each change is an edit, and whether it is added or withdrawn. */
function settle(tables, changes) {
  const queue = new EditQueue()
  for (const [{ time, ops, onceKey = null }, isAdded = true] of changes) {
    const order = orderKey({ hash: String(time).padStart(32, '0'), time, depth: 1 })
    queue.push({ onceKey, drops: [], definitions: [], steps: [['c', [1], ops]] }, order, 0, isAdded)
  }
  queue.commit(tables, runMaybeAsync(queue.work(tables, false, () => {})), new Map())
}

function plainReplay(edits) {
  const draft = new Draft(undefined)
  const onceKeys = new Set()
  for (const { ops, onceKey } of [...edits].sort((left, right) => left.time - right.time)) {
    if (onceKeys.has(onceKey)) continue
    if (onceKey !== null) onceKeys.add(onceKey)
    for (const op of ops) draft.apply(op)
  }
  return draft.doc
}

const shown = (doc) => JSON.stringify(doc, (_, value) => (typeof value === 'bigint' ? `${value}n` : value))
const docIn = (tables) => runMaybeAsync(new StoredDocuments(tables, 'c').get(1))?.doc
const saved = (tables) => new Uint8Array(Buffer.concat([...dump({ tables, coverage: new Coverage() })]))

test('a document is the plain replay of its edits, whatever order they come and go in', () => {
  const random = randomForTest()
  useLimits({})
  let withdrawals = 0
  for (let round = 0; round < 1500; round++) {
    DATABASE.segmentBytes = random.pick([1, 300, 1000, 16_384])
    const weights = {
      delete: random.pick([0, 0, 0.02]),
      whole: random.pick([0, 0.05, 0.2]),
      rename: random.pick([0, 0.03, 0.1]),
      inc: random.pick([0, 0.2, 0.95]),
      set: random.pick([0.3, 0.9]),
    }
    const [lateness, voiding] = [random.pick([0.05, 0.3]), random.pick([0, 0.1, 0.5])]
    const edits = times(10 + random.below(80), (time) => ({
      time,
      ops: time === 0 ? [['insert', [], { a: {} }]] : times(1 + random.below(2), () => randomOp(random, weights)),
      onceKey: time > 0 && random.chance(0.06) ? random.pick(['m', 'n']) : null,
      arrival: time + (random.chance(lateness) ? random.below(100) : 0),
    }))
    const coming = edits.sort((left, right) => left.arrival - right.arrival)
    const held = new Set()
    let tables = new Tables()
    while (coming.length > 0) {
      const withdrawn = random.chance(voiding) ? random.shuffle([...held]).slice(0, 1 + random.below(2)) : []
      const added = coming.splice(0, random.pick([0, 1, 1, 3]))
      settle(tables, [...withdrawn.map((edit) => [edit, false]), ...added.map((edit) => [edit])])
      for (const edit of added) held.add(edit)
      for (const edit of withdrawn) if (held.delete(edit) && random.chance(0.4)) coming.push(edit)
      withdrawals += withdrawn.length
      if (random.chance(0.1)) tables = readDump(saved(tables)).tables
      if (random.chance(0.7)) expect(shown(docIn(tables)), `round ${round}`).toBe(shown(plainReplay(held)))
    }
    expect(shown(docIn(tables)), `round ${round}`).toBe(shown(plainReplay(held)))
  }
  expect(withdrawals).toBeGreaterThan(1000)
})

test.each([1, 50_000, 99_990])(
  'an edit that belongs after number %i of 100,000 increments replays few of them',
  (place) => {
    const tables = new Tables()
    settle(tables, [[{ time: 0, ops: [['insert', [], { n: 0 }]] }]])
    for (let first = 1; first <= 100_000; first += 100)
      settle(
        tables,
        times(100, (at) => [{ time: 2 * (first + at), ops: [['inc', ['n'], 1]] }]),
      )
    const applied = vi.spyOn(Draft.prototype, 'apply')
    settle(tables, [[{ time: 2 * place + 1, ops: [['mul', ['n'], 3]] }]])
    expect(docIn(tables)).toEqual({ n: 100_000 + 2 * place })
    expect(applied.mock.calls.length).toBeLessThan(1500)
  },
)

test('checkpoints add little to the history of a large document', () => {
  const tables = new Tables()
  settle(tables, [[{ time: 0, ops: [['insert', [], {}]] }]])
  for (let time = 1; time <= 500; time++) settle(tables, [[{ time, ops: [['set', ['text'], 'x'.repeat(10_000)]] }]])
  expect(saved(tables).length).toBeLessThan(500 * 10_000 * 1.5)
})
