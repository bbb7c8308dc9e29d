import fc from 'fast-check'
import { SEED } from './random.js'

/** fast-check prints the seed and the smallest failing input. */
export const holds = (arbitraries, check, numRuns = 200) =>
  fc.assert(
    fc.asyncProperty(...arbitraries, async (...args) => void (await check(...args))),
    { seed: SEED, numRuns },
  )
