import { expect, test } from 'vitest'
import { SEED } from '../support/random.js'
import { BREAKAGES } from './breakages.js'
import { PART_NAMES } from './disk/damage.js'
import { simulate } from './simulate.js'

// Where to start the search for a seed that notices a rule, for the rules that few seeds notice. It only saves time:
// when a change to the simulator makes the seed pass, the search goes on from there.
const FIRST_SEEDS = {
  'revocation: a new grant revives old entries': 86,
  'revocation: its void keys are passed on': 17,
  'revocation: needed void entries are turned away': 19,
  'signature: it vouches for other writers': 56,
  'events: what a database held at its open is told as new': 2,
  'merging: a late edit is applied last': 11,
  'merging: marked work counts twice': 119,
  'pages: a void edit stays in its history': 14,
  'pages: a tombstone is dropped above older runs': 11,
  'pages: an index forgets what it has missed': 11,
  'pages: a root is trusted past the log': 790,
  'recovery: what builds on a lost entry stays in use': 10,
  'recovery: a lost head is forgotten': 27,
  'recovery: index rows are not rebuilt': 15,
  'recovery: stranded entries are not reattached': 17,
  'recovery: the damage ends while entries are missing': 190,
}

test('300 simulated networks heal to what the model says', async () => {
  const { code, output, stderr } = await simulate(300, '--from', SEED)
  expect(stderr).toBe('')
  expect(output).toMatch(/^300 seeds, 0 failed/)
  for (const part of PART_NAMES) expect(output).toMatch(new RegExp(`Reads that met damage:.* [1-9]\\d* ${part}s`))
  expect(code).toBe(0)
})

test('a seed with disk damage gives the same run every time', async () => {
  const [first, again] = await Promise.all([37, 37].map((seed) => simulate('--seed', seed)))
  expect(first.output).toMatch(/Damaged in 1 seeds/)
  expect(again.output).toBe(first.output)
})

test.each(Object.keys(BREAKAGES))('the simulator notices a broken rule. %s', async (rule) => {
  const from = FIRST_SEEDS[rule] ?? 1
  const { code, output, stderr } = await simulate(1000, '--break', rule, '--from', from, '--workers', 1)
  expect(stderr).toBe('')
  expect(output).toMatch(/^Seed \d+ failed/)
  expect(code).toBe(1)
  const seed = output.split(' ')[1]
  expect((await simulate('--seed', seed)).output).toMatch(/^1 seeds, 0 failed/)
  if (!rule.startsWith('recovery')) return
  expect((await simulate('--seed', seed, '--break', rule, '--damage', 'none')).output).toMatch(/^1 seeds, 0 failed/)
})
