import { expect, test } from 'vitest'
import { SEED } from '../../support/random.js'
import { simulate } from '../simulate.js'
import { CHECKPOINT_BREAKAGES } from './breakages.js'

// Where to start the search for a seed that notices a rule, as in ../simulator.long.test.js.
const FIRST_SEEDS = {
  'standing: one stands without those that it relies on': 2,
  'standing: a cancellation is ignored': 2,
  'compacting: nothing becomes final': 42,
  'compacting: void entries become final': 13,
  'compacting: an increment counts as an overwrite': 19,
  'erasing: a late edit brings an id back': 3,
  'erasing: an id is back once an earlier checkpoint falls': 112,
  'erasing: other keys of a write go too': 5,
  'erasing: no follow-up is written': 3,
  'erasing: carriers keep erased values': 3,
  'pruning: replaced records are not destroyed': 2,
  'pruning: snapshots stay': 3,
  'pruning: pages stay': 14,
  'pruning: it is noted before it is done': 4,
  'sending: a store that misses a payload counts as synced': 86,
}

// Each rule takes a process of its own, so these are broken only when ALL_BREAKAGES is set.
const ON_REQUEST = [
  'standing: one stands without those that it relies on',
  'standing: a cancellation is ignored',
  'compacting: an increment counts as an overwrite',
  'erasing: an id is back once an earlier checkpoint falls',
  'erasing: other keys of a write go too',
  'pruning: it is noted before it is done',
  'sending: what a fallen checkpoint has pruned is not missed',
]
const RULES = Object.keys(CHECKPOINT_BREAKAGES).filter(
  (rule) => process.env.ALL_BREAKAGES || !ON_REQUEST.includes(rule),
)

const inCheckpoints = (...args) => simulate(...args, '--world', 'checkpoints')

test('25 worlds of checkpoints heal to what the model says, with nothing erased on any disk', async () => {
  const { code, output, stderr } = await inCheckpoints(25, '--from', SEED)
  expect(stderr).toBe('')
  expect(output).toMatch(/^25 seeds, 0 failed/)
  expect(output).toMatch(
    /Checkpoints: [1-9]\d* erasures, [1-9]\d* compactions, [1-9]\d* of them fallen; [1-9]\d* states/,
  )
  expect(output).toMatch(/Pruning: [1-9]\d* payloads removed, [1-9]\d* times cut short; [1-9]\d* values erased, [1-9]/)
  expect(output).toMatch(/Missing payloads: [1-9]\d* withheld/)
  expect(code).toBe(0)
})

test.each(RULES)('a world of checkpoints notices a broken rule. %s', async (rule) => {
  const from = FIRST_SEEDS[rule] ?? 1
  const { code, output, stderr } = await inCheckpoints(1000, '--break', rule, '--from', from, '--workers', 1)
  expect(stderr).toBe('')
  expect(output).toMatch(/^Seed \d+ failed/)
  expect(code).toBe(1)
  const seed = Number(output.split(' ')[1])
  // The seed must pass with sound rules, which the first test has shown of its own.
  if (seed < SEED || seed >= SEED + 25)
    expect((await inCheckpoints('--seed', seed)).output).toMatch(/^1 seeds, 0 failed/)
})
