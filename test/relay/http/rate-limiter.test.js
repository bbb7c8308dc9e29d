import { describe, expect, test } from 'vitest'
import { createRateLimiterPlugin } from '../../../src/relay/index.ts'
import { ask, knock, reasonsOf } from '../../support/network/relays.js'
import { failure, startPeer, startRelay, until } from '../../support/world.js'

const over = (limit) => ({ code: 'LIMIT_EXCEEDED', message: expect.stringContaining(limit) })
const from = (address) => ({ headers: { 'x-forwarded-for': address } })
const BEHIND_PROXY = { trustProxy: 'loopback', open: true }

describe('the rate of HTTP requests', () => {
  const statuses = async (url, count, options) => {
    const found = []
    for (let at = 0; at < count; at++) found.push((await ask(`${url}/healthz`, options)).status)
    return found
  }

  test('is answered with 429 and Retry-After for each address, upgrades included', async () => {
    const relay = await startRelay({
      ...BEHIND_PROXY,
      origins: ['*'],
      rateLimit: { maxRequests: 2, windowMs: 3_600_000 },
    })
    const reasons = reasonsOf(relay)
    expect(await statuses(relay.url, 3)).toEqual([200, 200, 429])
    expect(await statuses(relay.url, 1, from('192.0.2.1'))).toEqual([200])
    const refusal = {
      status: 429,
      headers: { 'retry-after': expect.stringMatching(/^3[56]\d\d$/) },
      body: 'Too Many Requests',
    }
    for (const answer of [ask(`${relay.url}/yjs`), knock(relay.url), knock(`${relay.url}/yjs/room`)])
      expect(await answer).toMatchObject(refusal)
    expect(await failure((await startPeer()).connect(relay.url))).toMatchObject(
      over('too many requests (429). Try again in 3'),
    )
    // A page cannot read the status of an upgrade.
    expect(await knock(relay.url, { origin: 'https://app.example' })).toEqual([
      1013,
      expect.stringContaining('Try again in'),
    ])
    expect(reasons()).toEqual(['rateLimit'])
  })

  test('takes an id, a shared map and an answer of your own, and starts anew with each window', async () => {
    const sharedMap = new Map()
    const contexts = []
    const rateLimit = {
      maxRequests: 2,
      windowMs: 60_000,
      sharedMap,
      id: async ({ headers }) => headers['x-user'],
      onLimitReached(_, response, context) {
        contexts.push(structuredClone(context))
        response.end('slow down')
      },
    }
    const [one, two] = [
      await startRelay({ rateLimit }),
      await startRelay({ rateLimit: false, middleware: [createRateLimiterPlugin(rateLimit)] }),
    ]
    const ann = { headers: { 'x-user': 'ann' } }
    expect(await statuses(one.url, 1, ann)).toEqual([200])
    expect(await statuses(two.url, 2, ann)).toEqual([200, 429])
    expect(await ask(one.url, ann)).toMatchObject({ status: 429, body: 'slow down' })
    expect(contexts[0]).toEqual({
      id: 'ann',
      retryAfter: expect.any(Number),
      remainingRequests: 0,
      record: { count: 2, windowStart: expect.any(Number) },
    })
    sharedMap.get('ann').windowStart -= 60_000
    expect(await statuses(one.url, 3, ann)).toEqual([200, 200, 429])
    expect(await statuses(one.url, 1, { headers: { 'x-user': 'bob' } })).toEqual([200])
  })

  test('forgets a window that has ended, unless told not to', async () => {
    const [kept, swept] = [new Map(), new Map()]
    const middleware = [
      createRateLimiterPlugin({ maxRequests: 1, windowMs: 20, sharedMap: kept, disableCleanup: true }),
    ]
    await ask((await startRelay({ rateLimit: false, middleware })).url)
    const { url } = await startRelay({
      rateLimit: { windowMs: 100, sharedMap: swept },
      middleware: [{ id: 'look', process: (_, response) => response.end(String(swept.size)) }],
    })
    expect((await ask(url)).body).toBe('1')
    await until(() => swept.size === 0)
    expect([...kept.keys()]).toEqual(['127.0.0.1'])
  })
})
