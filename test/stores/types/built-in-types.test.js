import { base58btc } from 'multiformats/bases/base58'
import { CID } from 'multiformats/cid'
import { describe, expect, test } from 'vitest'
import { failure, startPeer, times, valuesOf } from '../../support/world.js'

const CID_TEXT = /^bafyrei[a-z2-7]{52}$/

describe('stores', () => {
  test('keyvalue', async () => {
    const db = await (await startPeer()).keyvalue('application.settings')
    expect(await db.put('hello', { name: 'World' })).toMatch(CID_TEXT)
    await db.set('hello', { name: 'Friend' })
    expect(db.get('hello')).toEqual({ name: 'Friend' })
    expect(await db.del('hello')).toMatch(CID_TEXT)
    expect(db.get('hello')).toBeUndefined()
    await db.putAll({ b: 2, a: 1 })
    expect(Object.entries(db.all)).toEqual([
      ['a', 1],
      ['b', 2],
    ])
  })

  test.each(['eventlog', 'feed'])('%s', async (type) => {
    const peer = await startPeer()
    const db = await peer[type]('site.visitors')
    const first = await db.add({ name: 'User1' })
    const second = await db.add({ name: 'User2' })
    const { id } = peer.identity
    expect(db.get(second)).toEqual({
      hash: second,
      id: db.id,
      next: [first],
      clock: { id, time: 2 },
      time: expect.any(Number),
      identity: { id, publicKey: id, type: 'plaitdb' },
      payload: { op: 'ADD', key: null, value: { name: 'User2' } },
    })
    expect(db.get(CID.parse(first).toString(base58btc)).hash).toBe(first)
    expect(db.get('unknown')).toBeUndefined()
    expect(valuesOf(db)).toEqual([{ name: 'User1' }, { name: 'User2' }])
  })

  test.each([
    [{}, [4]],
    [{ limit: 0 }, []],
    [{ limit: 2 }, [3, 4]],
    [{ limit: 2, reverse: true }, [4, 3]],
    [{ gt: 1 }, [2]],
    [{ gte: 1, limit: 2 }, [1, 2]],
    [{ gt: 4, limit: -1 }, []],
    [{ lt: 3, limit: 2 }, [1, 2]],
    [{ lte: 3, limit: 2, reverse: true }, [3, 2]],
    [{ gt: 0, lt: 4, limit: -1 }, [1, 2, 3]],
    [{ gte: 1, lte: 3, limit: 2 }, [1, 2]],
    [{ gt: 3, lt: 1, limit: -1 }, []],
    [{ gt: 'unknown', limit: 2 }, [3, 4]],
    [{ lt: 'unknown', limit: -1 }, [0, 1, 2, 3, 4]],
  ])('iterator(%j) gives %j', async (given, expected) => {
    const db = await (await startPeer()).eventlog('numbers')
    const hashes = await Promise.all(times(5, (index) => db.add(index)))
    const options = { ...given }
    for (const bound of ['gt', 'gte', 'lt', 'lte']) options[bound] = hashes[given[bound]] ?? given[bound]
    expect(valuesOf(db, options)).toEqual(expected)
    expect([...db.iterator(options)].map(({ payload }) => payload.value)).toEqual(expected)
    expect(db.iterator(options).next().value?.payload.value).toBe(expected[0])
  })

  test('feed.remove takes an entry out, and its hash still serves as a bound', async () => {
    const db = await (await startPeer()).feed('orbit-db.issues')
    const hashes = await Promise.all(times(3, (index) => db.add(index)))
    const before = db.iterator({ limit: -1 })
    expect(await db.remove(hashes[1])).toMatch(CID_TEXT)
    expect(db.get(hashes[1])).toBeUndefined()
    expect(valuesOf(db)).toEqual([0, 2])
    expect(valuesOf(db, { gt: hashes[1] })).toEqual([2])
    expect(valuesOf(db, { lte: hashes[1] })).toEqual([0])
    expect(before.collect().map(({ payload }) => payload.value)).toEqual([0, 1, 2])
    expect((await failure(db.remove('unknown'))).code).toBe('NOT_FOUND')
  })

  test('docstore', async () => {
    const db = await (await startPeer()).docs('orbit.users.shamb0t.profile')
    const profile = { _id: 'shamb0t', name: 'shamb0t', followers: 500 }
    expect(await db.put(profile)).toMatch(CID_TEXT)
    await db.putAll([
      { _id: 'haad', followers: 1 },
      { _id: 'haad', followers: 2 },
    ])
    expect(db.get('shamb0t')).toEqual([profile])
    expect(db.get('SHAM')).toEqual([])
    expect(db.get('SHAM', { partial: true })).toEqual([profile])
    expect(db.get('')).toEqual([{ _id: 'haad', followers: 2 }, profile])
    expect(db.query((doc) => doc.followers >= 500)).toEqual([profile])
    expect(await db.del('shamb0t')).toMatch(CID_TEXT)
    expect((await failure(db.del('shamb0t'))).code).toBe('NOT_FOUND')
    await expect(db.put({ name: 'no id' })).rejects.toThrow(/key field "_id"/)
    await Promise.all([db.put({ _id: 'brief' }), db.del('brief')])
    expect(db.get('brief')).toEqual([])
  })

  test('docstore with indexBy', async () => {
    const db = await (await startPeer()).docs('profiles', { indexBy: 'name' })
    await db.put({ _id: 'QmAwesomeIpfsHash', name: 'shamb0t' })
    expect(db.get('shamb0t')).toEqual([{ _id: 'QmAwesomeIpfsHash', name: 'shamb0t' }])
  })

  test('counter', async () => {
    const counter = await (await startPeer()).counter('song_123.play_count')
    const seen = [counter.value]
    for (const step of [() => counter.inc(), () => counter.inc(7), () => counter.inc(-2), () => counter.dec(3)]) {
      expect(await step()).toMatch(CID_TEXT)
      seen.push(counter.value)
    }
    expect(seen).toEqual([0, 1, 8, 8, 5])
    for (const amount of ['1', Number.NaN, Infinity, null, 1n]) {
      expect((await failure(counter.inc(amount))).code).toBe('INVALID_ARGUMENT')
    }
  })
})
