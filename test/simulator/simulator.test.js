import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { run } from '../support/processes.js'
import { SEED } from '../support/random.js'
import { BREAKAGES } from './breakages.js'

async function simulate(...args) {
  const simulator = run(process.execPath, [fileURLToPath(new URL('./run.js', import.meta.url)), ...args.map(String)])
  return { code: (await simulator.ended).code, output: simulator.lines.join('\n'), stderr: simulator.stderr }
}

test('300 simulated networks heal to what the model says', async () => {
  expect(await simulate(300, '--from', SEED)).toEqual({
    code: 0,
    output: expect.stringMatching(/^300 seeds, 0 failed/),
    stderr: '',
  })
})

test('a seed gives the same traffic, byte for byte, every time', async () => {
  const [first, again, other] = await Promise.all([7, 7, 8].map((seed) => simulate('--seed', seed)))
  expect(first.output).toMatch(/digest of all traffic/)
  expect([again.output === first.output, other.output === first.output]).toEqual([true, false])
})

test.each(Object.keys(BREAKAGES))('the simulator notices a broken rule. %s', async (rule) => {
  const broken = await simulate(1000, '--break', rule)
  expect(broken).toEqual({ code: 1, output: expect.stringMatching(/^Seed \d+ failed/), stderr: '' })
  expect(await simulate('--seed', broken.output.split(' ')[1])).toMatchObject({ code: 0 })
})
