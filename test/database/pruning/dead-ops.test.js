import { expect, test } from 'vitest'
import { Draft } from '../../../src/database/merge/apply-op.ts'
import { DeadOps } from '../../../src/database/pruning/dead-ops.ts'
import { randomOp } from '../../support/random-ops.js'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

function replay(edits) {
  const draft = new Draft(undefined)
  const onceKeys = new Set()
  for (const { ops, onceKey } of edits) {
    if (onceKeys.has(onceKey)) continue
    if (onceKey !== null) onceKeys.add(onceKey)
    for (const op of ops) draft.apply(op)
  }
  return draft.doc
}

/** The edits with what is left of those that `isCovered`. */
function compacted(edits, isCovered = () => true) {
  const deadOps = new DeadOps()
  const covered = edits.filter(isCovered).reverse()
  for (const { ops, onceKey } of covered) deadOps.survey('doc', 'id', ops, onceKey === null)
  const left = new Map(covered.map((edit) => [edit, deadOps.reduce('doc', 'id', edit.ops, edit.onceKey === null)]))
  return edits.map((edit) => ({ ...edit, ops: left.get(edit) ?? edit.ops }))
}

const shown = (value) => JSON.stringify(value, (_, item) => (typeof item === 'bigint' ? `${item}n` : item))

function randomEdits(random, rename) {
  const weights = {
    delete: random.pick([0, 0, 0.05]),
    whole: random.pick([0, 0.05, 0.2]),
    rename,
    inc: random.pick([0, 0.2]),
    set: random.pick([0.3, 0.9]),
  }
  return times(2 + random.below(random.pick([5, 25])), (at) => ({
    ops: at === 0 ? [['insert', [], { a: {} }]] : times(1 + random.below(2), () => randomOp(random, weights)),
    onceKey: at > 0 && random.chance(0.06) ? random.pick(['m', 'n']) : null,
  }))
}

test('overwritten values go, and a field keeps its place', () => {
  const ops = [
    ['insert', [], { a: 1 }],
    ['set', ['b'], 1],
    ['inc', ['b'], 1],
    ['set', ['a'], 2],
    ['set', ['b'], 5],
  ]
  expect(compacted(ops.map((op) => ({ ops: [op], onceKey: null }))).flatMap((edit) => edit.ops)).toEqual([
    ['insert', [], { a: null }],
    ['set', ['b'], null],
    ['set', ['a'], 2],
    ['set', ['b'], 5],
  ])
})

test('what is left of any edits gives the same document, with its fields in the same order, also a second time', () => {
  const random = randomForTest()
  for (let round = 0; round < Number(process.env.N ?? 10_000); round++) {
    const edits = randomEdits(random, random.pick([0, 0.1]))
    const horizon = 1 + random.below(edits.length)
    const once = compacted(edits, (_, at) => at < horizon)
    for (const left of [once, compacted(once)]) expect(shown(replay(left)), shown(edits)).toBe(shown(replay(edits)))
  }
})

test('an edit that arrives after a compaction has the effect that it would have had, unless it renames', () => {
  const random = randomForTest()
  for (let round = 0; round < Number(process.env.N ?? 10_000); round++) {
    const edits = randomEdits(random, 0)
    const left = compacted(edits, (_, at) => at === 0 || random.chance(0.7))
    expect(replay(left), shown([edits, left])).toEqual(replay(edits))
  }
})

test('any mixture of what two concurrent compactions leave gives the same document', () => {
  const random = randomForTest()
  for (let round = 0; round < Number(process.env.N ?? 10_000); round++) {
    const edits = randomEdits(random, 0)
    const both = times(2, () => compacted(edits, (_, at) => at === 0 || random.chance(0.8)))
    const mixed = edits.map((edit, at) => both.map((left) => left[at]).findLast(({ ops }) => ops !== edit.ops) ?? edit)
    expect(replay(mixed), shown([edits, mixed])).toEqual(replay(edits))
  }
})
