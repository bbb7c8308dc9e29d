// Which entries a revocation makes void, what the heads are then, and which void entries a new peer is sent.
import { describe, expect, test } from 'vitest'
import { decodeHeadHash } from '../../../src/log/format/head-hash.ts'
import { receive } from '../../support/network/forged-history.js'
import { collect, connectDirectly, startPeer } from '../../support/world.js'

const a = { by: 'writer' }
const b = { by: 'writer', after: ['a'] }
const c = { by: 'writer', after: ['b'] }
const revoke = (after, keep = after) => ({ by: 'owner', revoke: ['write', 'writer'], after, keep })

const CASES = {
  'a revocation keeps what its author has seen': {
    history: { a, b, revocation: revoke(['b']) },
    counts: ['a', 'b'],
    voided: [],
    sent: [],
    heads: ['revocation'],
  },
  'what it has not seen is void, is no head, and is not passed on': {
    history: { a, b, c, revocation: revoke(['a']) },
    counts: ['a'],
    voided: ['b', 'c'],
    sent: [],
    heads: ['revocation'],
  },
  "a void entry beneath another member's is passed on, since that one needs its parent": {
    history: { a, b, c, m: { by: 'member', after: ['b'] }, revocation: revoke(['a']) },
    counts: ['a', 'm'],
    voided: ['b', 'c'],
    sent: ['b'],
    heads: ['m', 'revocation'],
  },
  'an entry is a head again when all above it are void': {
    history: { m: { by: 'member' }, w: { by: 'writer', after: ['m'] }, revocation: revoke([]) },
    counts: ['m'],
    voided: ['w'],
    sent: [],
    heads: ['m', 'revocation'],
  },
  '`keep` strikes out what the revocation has seen': {
    history: { a, b, c, revocation: revoke(['a', 'c'], ['a']) },
    counts: ['a'],
    voided: ['b', 'c'],
    sent: ['b', 'c'],
    heads: ['revocation'],
  },
  'of two revocations, both must keep an entry': {
    history: { a, b, c, late: revoke(['b']), early: { ...revoke(['a']), by: 'admin' } },
    counts: ['a'],
    voided: ['b', 'c'],
    sent: ['b'],
    heads: ['early', 'late'],
  },
  'an undo makes the void entries count again': {
    history: { a, b, revocation: revoke(['a']), undo: { by: 'owner', undo: 'revocation', after: ['revocation'] } },
    counts: ['a', 'b'],
    voided: [],
    sent: [],
    heads: ['b', 'undo'],
  },
}

const keysIn = (store) => Object.keys(store.all).sort()
const voidIn = async (store) => (await collect(store.voided())).map(({ payload }) => payload.key).sort()

describe('the void scan', () => {
  test.for(Object.keys(CASES))('%s', async (title) => {
    const { history, counts, voided, sent, heads } = CASES[title]
    const { peer, store, refused, names } = await receive(history)
    const headsOf = async (each) =>
      decodeHeadHash(await each.getHeadHash())
        .map((hash) => names.get(hash))
        .sort()
    expect(refused).toEqual({})
    expect(keysIn(store)).toEqual(counts)
    expect(await voidIn(store)).toEqual(voided)
    expect(await headsOf(store)).toEqual(heads)

    const newcomer = await startPeer()
    await connectDirectly(peer, newcomer)
    const copy = await newcomer.open(store.address)
    await copy.synced()
    expect(keysIn(copy)).toEqual(counts)
    expect(await voidIn(copy)).toEqual(sent)
    expect(await headsOf(copy)).toEqual(heads)
  })
})
