import { once } from 'node:events'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { describe, expect, onTestFinished, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { createRelay } from '../../../src/relay/index.ts'
import { ask, fetchFrom, inRoom, knock, leave } from '../../support/network/relays.js'
import { record, startRelay, until } from '../../support/world.js'

describe('middleware', () => {
  test('runs in its order on requests and upgrades, around the built-in steps', async () => {
    const seen = []
    const step = (id, placement) => ({ id, ...placement, process: (_, __, next) => next(void seen.push(id)) })
    const middleware = [
      step('last'),
      step('second', { before: ['last', 'admission'] }),
      step('first', { before: ['second', 'rateLimiter'] }),
    ]
    const { url } = await startRelay({ middleware, token: 'secret', rateLimit: { maxRequests: 3, windowMs: 1e9 } })
    const passed = async (request) => (await request) && seen.splice(0).join(' ')
    expect(await passed(ask(`${url}/healthz`))).toBe('first second last')
    expect(await passed(knock(`${url}?token=secret`))).toBe('first second last')
    expect(await passed(knock(`${url}/yjs/room`))).toBe('first second')
    expect(await passed(knock(url))).toBe('first')
  })

  test('can answer a request or an upgrade, and its failure is a 500 that harms nothing else', async () => {
    const process = async ({ url }, response, next) => {
      if (url.includes('banned')) response.writeHead(403, { 'x-why': 'banned' }).end('no')
      else if (url.includes('throw')) throw new Error(`cannot parse ${url}`)
      else next(url.includes('error') && new Error('passed on'))
    }
    const relay = await startRelay({ middleware: [{ id: 'guard', process }] })
    const errors = record(relay.events, 'error')
    for (const send of [ask, knock]) {
      expect(await send(`${relay.url}/banned`)).toMatchObject({
        status: 403,
        headers: { 'x-why': 'banned' },
        body: 'no',
      })
      for (const path of ['/throw?token=secret', '/error']) expect((await send(relay.url + path)).status).toBe(500)
    }
    expect(errors.slice(0, 2).map(([{ message }]) => message)).toEqual([
      'The middleware "guard" failed: cannot parse /throw?token=[token]',
      'The middleware "guard" failed: passed on',
    ])
    await leave(relay.url)
  })

  test.each([
    [
      [
        { id: 'a', after: 'b' },
        { id: 'b', after: 'a' },
      ],
      /circular.*"a" after "b" after "a"/,
    ],
    [[{ id: 'admission' }], /Duplicate middleware id "admission"/],
    [[{ id: 'a', process: 1 }], /`process` of "a" must be a function/],
  ])('%j is refused', async (steps, message) => {
    const middleware = steps.map((step) => ({ process() {}, ...step }))
    await expect(createRelay({ storage: 'memory', port: 0, middleware })).rejects.toThrow(message)
  })
})

test("mounts on the operator's own server, beside its pages and sockets, and leaves it running", async () => {
  const server = createServer((request, response) => relay.handle(request, response, () => response.end('the app')))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close())
  const base = `ws://127.0.0.1:${server.address().port}`
  const relay = await startRelay({ server, path: '/sync/' })
  expect(relay.url).toBe(`${base}/sync`)
  expect((await knock(`${base}/syncing`)).status).toBe(404)
  const chat = new WebSocketServer({ noServer: true })
  server.on(
    'upgrade',
    (request, raw, head) =>
      request.url === '/chat' && chat.handleUpgrade(request, raw, head, (socket) => socket.send('hi')),
  )
  expect((await fetchFrom(relay.url, await leave(relay.url))).all).toEqual({ key: 'notes' })
  const stock = await inRoom(relay.url, 'room')
  const bodies = await Promise.all(
    ['/sync/healthz', '/healthz', '/sync/other'].map(async (path) => (await ask(base + path)).body),
  )
  expect(bodies).toEqual(['{"status":"ok"}\n', 'the app', 'the app'])
  await relay.close()
  expect((await until(() => stock.closes[0]))[1]).toBe('the relay is stopping')
  expect(await knock(`${base}/chat`)).toBe('in')
})

test('an upgrade that is sent behind another request costs only its own connection', async () => {
  const { url } = await startRelay()
  const socket = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {})
  const upgrade = 'connection: upgrade\r\nupgrade: websocket\r\nsec-websocket-version: 13'
  socket.resume().write(`GET /healthz HTTP/1.1\r\nhost: a\r\n\r\nGET / HTTP/1.1\r\nhost: a\r\n${upgrade}\r\n\r\n`)
  await once(socket, 'close')
  expect(await knock(url)).toBe('in')
})
