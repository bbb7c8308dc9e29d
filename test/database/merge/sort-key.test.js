import { expect, test } from 'vitest'
import { compareValues } from '../../../src/database/merge/compare.ts'
import { endOfSortKey, sortKeyOf } from '../../../src/database/merge/sort-key.ts'
import { randomForTest } from '../../support/seed.js'
import { times } from '../../support/world.js'

const NUMBERS = [
  NaN,
  -Infinity,
  -Number.MAX_VALUE,
  -(2 ** 53),
  -1,
  -5e-324,
  -0,
  0,
  0.5,
  1,
  2 ** 53,
  2 ** 53 + 2,
  1e300,
  Infinity,
]
const BIGINTS = [0n, 1n, 2n ** 53n, 2n ** 80n, 2n ** 1030n].flatMap((base) =>
  [0n, 1n, -1n, 255n, 256n, -256n].flatMap((more) => [base + more, -base + more]),
)
const LETTERS = ['\0', '\x01', '\x02', 'a', 'b', '\x7f', 'é', '\uffff', '😀']

function someValue(random, depth = 0) {
  const text = () => times(random.below(3), () => random.pick(LETTERS)).join('')
  const members = () => times(depth < 2 ? random.below(3) : 0, () => someValue(random, depth + 1))
  return random.pick([
    () => random.pick(NUMBERS),
    () => random.pick(BIGINTS),
    text,
    () => random.pick([null, true, false, depth === 0 ? undefined : null]),
    () => new Date(random.pick([-8.64e15, -1, 0, 1, 8.64e15])),
    () => Uint8Array.from(times(random.below(3), () => random.pick([0, 1, 255]))),
    members,
    () => Object.fromEntries(members().map((member) => [text(), member])),
  ])()
}

test('sort keys compare as their values do, and each shows where it ends', () => {
  const random = randomForTest()
  const values = [...NUMBERS, ...BIGINTS, ...times(500, () => someValue(random))]
  const keys = values.map(sortKeyOf)
  const wrong = values.flatMap((left, at) =>
    values.flatMap((right, other) => {
      const order = keys[at] < keys[other] ? -1 : Number(keys[at] !== keys[other])
      return order === Math.sign(compareValues(left, right)) ? [] : [[left, right]]
    }),
  )
  expect(wrong.slice(0, 3)).toEqual([])
  for (const key of keys) expect(endOfSortKey(`x${key}${random.pick(keys)}`, 1)).toBe(key.length + 1)
})
