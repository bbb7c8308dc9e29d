import { expect, test } from 'vitest'
import { SEED } from '../support/random.js'
import { simulate } from './simulate.js'

test('40 simulated networks heal to what the model says', async () => {
  const { code, output, stderr } = await simulate(40, '--from', SEED)
  expect(stderr).toBe('')
  expect(output).toMatch(/^40 seeds, 0 failed/)
  expect(output).toMatch(/Reads that met damage: [1-9]\d* records/)
  expect(output).toMatch(/Change feeds: [1-9]\d* changes, [1-9]\d* voided, [1-9]\d* resumes/)
  expect(code).toBe(0)
})

test('a seed gives the same traffic, byte for byte, every time', async () => {
  const [first, again, other] = await Promise.all([7, 7, 8].map((seed) => simulate('--seed', seed)))
  expect(first.output).toMatch(/digest of all traffic/)
  expect(again.output).toBe(first.output)
  expect(other.output).not.toBe(first.output)
})
