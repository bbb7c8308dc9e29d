// A document's history is kept in runs, with checkpoints and without overwritten values. None of that may show.
import { afterEach, expect, test, vi } from 'vitest'
import { DATABASE } from '../../../src/base/limits.ts'
import { Draft } from '../../../src/database/merge/apply-op.ts'
import { encodeChangeset } from '../../../src/database/merge/changeset.ts'
import { DatabaseView } from '../../../src/database/merge/database-view.ts'
import { Operation } from '../../../src/stores/operation.ts'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

const usual = { ...DATABASE }
afterEach(() => {
  Object.assign(DATABASE, usual)
  vi.restoreAllMocks()
})

function operation(time, ops, mark = null) {
  const header = { hash: String(time).padStart(32, '0'), writer: '', time, depth: 1, parents: [] }
  return new Operation(
    '',
    header,
    encodeChangeset({ onceKey: mark, drops: [], definitions: [], steps: [['c', [1], ops]] }),
    1,
  )
}

function randomOp(random, weights) {
  const path = () => random.pick([['a'], ['a'], ['b'], ['c'], ['a', 'x'], ['a', 'y'], ['a', 'x', 'z'], ['b', '0']])
  const value = () =>
    random.pick([random.below(9), 0.1, 'x'.repeat(30 + random.below(9)), { x: { n: random.below(99) } }, [1]])
  if (random.chance(weights.delete)) return ['delete', []]
  if (random.chance(weights.rename))
    return ['rename', ...random.shuffle([random.pick([['a'], ['a', 'x']]), random.pick([['c'], ['d']])])]
  if (random.chance(weights.inc)) return ['inc', path(), random.pick([1, 1, 1, 0.1, 2n, 2 ** 52])]
  if (random.chance(weights.set)) return ['set', path(), value()]
  return random.pick([
    ['unset', path()],
    ['push', path(), [value()], null],
    ['add', path(), [value()]],
    ['pull', path(), [1]],
    ['mul', path(), 2],
    ['max', path(), random.below(9)],
    ['insert', [], { a: value(), e: 1 }],
    ['ensure', [], { b: value() }],
    ['replace', [], { a: value() }],
    [
      'upgrade',
      [],
      0,
      [
        ['set', ['__version'], 1],
        ['set', ['c'], value()],
      ],
    ],
  ])
}

function plainReplay(edits) {
  const draft = new Draft(undefined)
  const marks = new Set()
  for (const { ops, mark } of edits.toSorted((left, right) => left.time - right.time)) {
    if (marks.has(mark)) continue
    if (mark !== null) marks.add(mark)
    for (const op of ops) draft.apply(op)
  }
  return draft.doc
}

const shown = (doc) => JSON.stringify(doc, (_, value) => (typeof value === 'bigint' ? `${value}n` : value))
const docIn = (view) => view.collectionStates.get('c').docHistories.get(1).version?.doc

test('a document is the plain replay of its edits, whatever their arrival order and the snapshots between', () => {
  const random = randomForTest()
  let recalls = 0
  for (let round = 0; round < 1500; round++) {
    Object.assign(DATABASE, {
      segmentEdits: random.pick([2, 4, 8, 16]),
      segmentBytes: random.pick([300, 16_384]),
      evictedEditBytes: 0,
    })
    const weights = {
      delete: random.pick([0, 0, 0.02]),
      rename: random.pick([0, 0.03, 0.1]),
      inc: random.pick([0, 0.2, 0.95]),
      set: random.pick([0.3, 0.9]),
    }
    const lateness = random.pick([0.05, 0.3])
    const edits = times(10 + random.below(80), (time) => ({
      time,
      ops: time === 0 ? [['insert', [], { a: {} }]] : times(1 + random.below(2), () => randomOp(random, weights)),
      mark: time > 0 && random.chance(0.06) ? random.pick(['m', 'n']) : null,
    }))
    for (const edit of edits) {
      const isLate = random.chance(edit.ops.some(([name]) => name === 'rename') ? 0.8 : lateness)
      edit.arrival = edit.time + (isLate ? random.below(100) : 0)
      edit.operation = operation(edit.time, edit.ops, edit.mark)
    }
    const arrivals = edits.toSorted((left, right) => left.arrival - right.arrival)
    let view = new DatabaseView(true)
    for (const [count, edit] of arrivals.entries()) {
      const needs = view.earlierWritesFor(edit.operation)
      if (needs.length > 0) view.takeEarlierWrites(needs.map((hash) => edits[Number(hash)].operation))
      recalls += needs.length
      view.apply(edit.operation)
      if (random.chance(0.1)) {
        const saved = view.save()
        view = new DatabaseView(true)
        view.restore(saved)
      }
      if (count < edits.length - 1 && random.chance(0.4)) continue
      view.settle()
      expect(shown(docIn(view)), `round ${round}`).toBe(shown(plainReplay(arrivals.slice(0, count + 1))))
    }
  }
  expect(recalls).toBeGreaterThan(100)
})

test.each([1, 50_000, 99_990])(
  'an edit that belongs after number %i of 100,000 increments replays few of them',
  (place) => {
    const view = new DatabaseView(true)
    view.apply(operation(0, [['insert', [], { n: 0 }]]))
    for (let count = 1; count <= 100_000; count++) view.apply(operation(2 * count, [['inc', ['n'], 1]]))
    view.settle()
    const applied = vi.spyOn(Draft.prototype, 'apply')
    view.apply(operation(2 * place + 1, [['mul', ['n'], 3]]))
    view.settle()
    expect(docIn(view)).toEqual({ n: 100_000 + 2 * place })
    expect(applied.mock.calls.length).toBeLessThan(1500)
  },
)

test('overwriting a large value again and again does not keep each one', () => {
  const view = new DatabaseView(true)
  view.apply(operation(0, [['insert', [], {}]]))
  for (let count = 1; count <= 2000; count++)
    view.apply(operation(count, [['set', ['text'], String(count).repeat(2500)]]))
  view.settle()
  expect(view.save().length).toBeLessThan(2000 * 10_000 * 0.05)
})
