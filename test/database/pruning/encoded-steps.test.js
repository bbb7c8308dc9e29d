import { expect, test } from 'vitest'
import { encodeChangeset, readChangeset } from '../../../src/database/merge/changeset.ts'
import { erasedIdOf } from '../../../src/database/pruning/erased-id.ts'
import { databaseRewriter } from '../../../src/database/pruning/rewriter.ts'
import { Operation, unlessSenseless } from '../../../src/stores/operation.ts'
import { mutate, randomForTest } from '../../support/seed.js'

const CHANGESET = {
  onceKey: 'once',
  drops: ['old'],
  definitions: [['items', '_id', []]],
  steps: [
    ['items', [1, '1', 2], [['set', ['a'], new Date(5)]]],
    ['users', [1], [['insert', [], { _id: 1, name: 'Zoë' }]]],
  ],
}

const operationOf = (bytes) => new Operation('address', {}, bytes, 1)
const remnantOf = (bytes) => Object.assign(operationOf(bytes), { remnant: bytes })
const isErased = (document) => document === erasedIdOf('items', 1)
const editsIn = ({ steps }) => steps.flatMap(([collection, ids, ops]) => ids.map((id) => ({ collection, id, ops })))

test('a remnant has all but the erased document, each in its place, and its size leaves the places out', () => {
  const rewriter = databaseRewriter(undefined)
  const operation = operationOf(encodeChangeset(CHANGESET))
  const remnant = remnantOf(rewriter.without(operation, isErased))
  const steps = CHANGESET.steps.with(0, CHANGESET.steps[0].with(1, ['1', 2]))
  expect(readChangeset(remnant)).toMatchObject({ ...CHANGESET, steps, indexes: [1, 2, 3] })
  expect(rewriter.sizeOfRemnant(remnant)).toBe(operation.encodedValue.length - 1)
  expect(rewriter.without(remnant, isErased)).toBe('same')
})

test('an altered changeset loses exactly the erased document if it is valid, and else stays', () => {
  const [random, rewriter, outcomes] = [randomForTest(), databaseRewriter(undefined), new Set()]
  for (let round = 0; round < 3000; round++) {
    let operation
    try {
      operation = operationOf(mutate(random, encodeChangeset(CHANGESET)))
    } catch {
      continue
    }
    const changeset = unlessSenseless(operation, readChangeset)
    const edits = changeset ? editsIn(changeset) : []
    const kept = edits.filter(({ collection, id }) => !isErased(erasedIdOf(collection, id)))
    const left = rewriter.without(operation, isErased)
    if (kept.length === edits.length) expect(left).toBe('same')
    else expect(editsIn(readChangeset(remnantOf(left)))).toEqual(kept)
    expect(rewriter.isValid(operation)).toBe(changeset !== undefined)
    outcomes.add(changeset ? typeof left : 'invalid')
  }
  expect(outcomes).toEqual(new Set(['invalid', 'string', 'object']))
})
