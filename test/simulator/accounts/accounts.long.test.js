import { afterAll, beforeAll, expect, test } from 'vitest'
import { SEED } from '../../support/random.js'
import { startWorker } from '../start-worker.js'
import { ACCOUNT_BREAKAGES, SWITCHED_BREAKAGES } from './breakages.js'

// The first seed that notices each rule. It only saves time: when a change makes the seed pass, the search goes on
// from there.
const FIRST_SEEDS = {
  'rule 1: a device can remove any that is deeper': 442,
  'rule 1: an admin can remove an admin': 93,
  'rule 2: a device outlasts its membership': 2,
  'rule 2: an invite outlasts its issuer': 2,
  'rule 3: a statement stands without being listed': 2,
  'rule 3: a statement stands beneath a void one': 57,
  'rule 5: a removal is never open': 3,
  'rule 5: anyone may complete a removal': 86,
  'rule 6: a cutoff keeps everything': 2,
  'rule 6: a completion voids nothing': 87,
  'rule 7: a cutoff for an unlisted removal counts': 32,
  'rule 8: everyone is the author': 176,
  'rule 8: an operation needs no right': 2,
  'rule 9: a drop needs no right': 13,
  'rule 10: an id may name another author': 21,
  'rule 11: a digest is not checked': 41,
  'rule 12: any primary key may be defined': 45,
  'statement: a forged one passes': 4,
  'statement: it may lie beneath any certificate': 12,
  "statement: it may exceed its issuer's role": 4,
  'statement: a device need not consent': 9,
  'keys: a removal leaves the key in use': 5,
  "keys: a limited store has everyone's": 2,
  'keys: anyone may wrap those of a list': 9,
  'keys: those of a list go to all members': 18,
  'removal: it is completed without cutoffs': 14,
  'invite: a second user stays': 122,
}
const MOST_SEEDS = 600

// One process serves all tests, since a seed costs several times as much in a new one.
let worker
beforeAll(() => {
  worker = startWorker({ kind: 'accounts', breakages: SWITCHED_BREAKAGES })
})
afterAll(() => worker.stop())

const sound = new Map()
async function failureWithSoundRules(seed) {
  if (!sound.has(seed)) sound.set(seed, (await worker.run(seed)).failure)
  return sound.get(seed)
}

test('60 worlds of accounts heal to what the model says', async () => {
  for (let seed = SEED; seed < SEED + 60; seed++)
    expect(await failureWithSoundRules(seed), `Seed ${seed}`).toBe(undefined)
})

test('a world ends in which a thief puts the key of a device in a second account', async () => {
  expect(await failureWithSoundRules(318884)).toBe(undefined)
})

test.each(Object.keys(ACCOUNT_BREAKAGES))('a world of accounts notices a broken rule. %s', async (rule) => {
  let seed = FIRST_SEEDS[rule] ?? 1
  const end = seed + MOST_SEEDS
  while (seed < end && !('failure' in (await worker.run(seed, rule)))) seed++
  expect(seed).toBeLessThan(end)
  expect(await failureWithSoundRules(seed), `Seed ${seed}`).toBe(undefined)
})
