import { expect, test } from 'vitest'
import { SEED } from '../../support/random.js'
import { simulate } from '../simulate.js'

const simulateAccounts = (...args) => simulate('--world', 'accounts', '--workers', 1, ...args)

test('10 worlds of accounts heal to what the model says', async () => {
  const { code, output, stderr } = await simulateAccounts(10, '--from', SEED)
  expect(stderr).toBe('')
  expect(output).toMatch(/^10 seeds, 0 failed: \d+ entries, [1-9]\d* void/)
  expect(output).toMatch(/^[1-9]\d* acknowledged writes, [1-9]\d* removals, [1-9]\d* entries by the rogue/m)
  expect(code).toBe(0)
})

test('a world of accounts gives the same traffic, byte for byte, every time', async () => {
  const [first, again] = await Promise.all([2, 2].map((seed) => simulateAccounts('--seed', seed)))
  expect(first.output).toMatch(/digest of all traffic/)
  expect(again.output).toBe(first.output)
})
