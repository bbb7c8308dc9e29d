import { expect, test } from 'vitest'
import { boxBytes, decodeAccessOp, encodeAccessOp } from '../../src/access/ops.ts'
import { mutate, randomForTest } from '../support/seed.js'

const [A, B] = ['a'.repeat(32), 'b'.repeat(32)]
const box = new Uint8Array(boxBytes(2))
const ACTS = [
  { op: 'grant', role: 'write', subject: '*' },
  { op: 'grant', role: 'admin', subject: A, invite: 'i'.repeat(16) },
  { op: 'grant', role: 'read', subject: A, password: { salt: new Uint8Array(16), iterations: 600_000 } },
  { op: 'revoke', role: 'write', subject: A, keep: [A, B] },
  { op: 'undo', target: B },
  { op: 'keys', keys: [A, B], ephemeral: new Uint8Array(32), boxes: new Map([A, B].map((to) => [to, box])) },
]

test('each act decodes to itself', () => {
  expect(ACTS.map(encodeAccessOp).map(decodeAccessOp)).toEqual(ACTS)
})

test('a mutated act is refused, or is the one encoding of what it decodes to', () => {
  const random = randomForTest()
  const encoded = ACTS.map(encodeAccessOp)
  const outcomes = new Set()
  for (let round = 0; round < 20_000; round++) {
    const bytes = mutate(random, random.pick(encoded))
    const act = decodeAccessOp(bytes)
    outcomes.add(act ? Buffer.compare(encodeAccessOp(act), bytes) : 'refused')
  }
  expect(outcomes).toEqual(new Set([0, 'refused']))
})
