import { expect, test } from 'vitest'
import { SEED } from '../support/random.js'
import { BREAKAGES } from './breakages.js'
import { PART_NAMES } from './disk/damage.js'
import { simulate } from './simulate.js'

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
  const { code, output, stderr } = await simulate(1000, '--break', rule)
  expect(stderr).toBe('')
  expect(output).toMatch(/^Seed \d+ failed/)
  expect(code).toBe(1)
  const seed = output.split(' ')[1]
  expect((await simulate('--seed', seed)).output).toMatch(/^1 seeds, 0 failed/)
  if (!rule.startsWith('recovery')) return
  expect((await simulate('--seed', seed, '--break', rule, '--damage', 'none')).output).toMatch(/^1 seeds, 0 failed/)
})
