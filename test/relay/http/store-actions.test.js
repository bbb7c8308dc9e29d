import { once } from 'node:events'
import { createServer, request as send } from 'node:http'
import { text } from 'node:stream/consumers'
import { expect, onTestFinished, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { MemoryStorage } from '../../../src/index.ts'
import { inChromium, useBrowser } from '../../support/browser.js'
import { ask, leave } from '../../support/network/relays.js'
import { randomForTest } from '../../support/seed.js'
import { failure, startPeer, startRelay } from '../../support/world.js'

const BASIC = { authorization: `Basic ${btoa('anyone:admin')}` }

async function listening(handler) {
  const server = createServer(handler)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return { server, origin: `http://127.0.0.1:${server.address().port}` }
}

async function tokenFor(url, query) {
  const { body } = await ask(`${url}/status?${query}`, { headers: BASIC })
  return /name="token" value="(.*?)"/.exec(body)[1]
}

async function post(url, query, body, headers) {
  const all = { ...BASIC, 'content-type': 'application/x-www-form-urlencoded', ...headers }
  const sent = send(`${url.replace('ws', 'http')}/status?${query}`, { method: 'POST', headers: all, agent: false })
  const [response] = await once(sent.end(body), 'response')
  return { status: response.statusCode, body: await text(response) }
}

test('a form acts only with its own token, in time, and from its own site', async () => {
  let skew = 0
  const runtime = { ...systemRuntime, now: () => Date.now() + skew }
  const relay = await startRelay({ adminToken: 'admin', runtime })
  const [{ root }, other] = [await leave(relay.url), await leave(relay.url, 'other')]
  const query = `remove=${root}`
  const token = await tokenFor(relay.url, query)
  const statusOf = async (...args) => (await post(relay.url, ...args)).status
  const form = `token=${token}`
  expect(await statusOf(query, '')).toBe(403)
  expect(await statusOf(query, `token=9${token}`)).toBe(403)
  expect(await statusOf(`remove=${other.root}`, form)).toBe(403)
  expect(await statusOf(`readmit=${root}`, form)).toBe(403)
  expect(await statusOf(query, form, { authorization: '' })).toBe(401)
  for (const bad of ['', 'remove=nonsense', `${query}&readmit=${root}`]) expect(await statusOf(bad, form)).toBe(400)
  for (const headers of [
    { 'sec-fetch-site': 'cross-site' },
    { 'sec-fetch-site': 'same-site' },
    { origin: 'http://127.0.0.1:1' },
    { origin: 'null' },
  ]) {
    expect(await statusOf(query, form, headers)).toBe(403)
    for (const method of ['DELETE', 'PUT'])
      expect((await ask(`${relay.url}/stores/${root}`, { method, headers: { ...BASIC, ...headers } })).status).toBe(403)
  }
  for (const headers of [{}, { 'transfer-encoding': 'chunked' }])
    expect(await statusOf(query, `${form}&more=${'x'.repeat(2000)}`, headers)).toBe(413)
  const random = randomForTest()
  for (let round = 0; round < 50; round++) {
    const body = Buffer.from(form)
    body[random.below(body.length)] ^= 1 + random.below(255)
    expect(await statusOf(query, body)).toBe(403)
  }
  skew = 16 * 60_000
  expect(await statusOf(query, form)).toBe(403)
  skew = 0
  expect(await relay.status()).toMatchObject({ stores: 2, removed: { count: 0 } })

  const proxied = { origin: 'http://relay.example', 'x-forwarded-host': 'relay.example' }
  expect((await post(relay.url, query, form, proxied)).body).toMatch('<h1>Removed')
  const own = { origin: relay.url.replace('ws', 'http') }
  expect((await post(relay.url, query, form, own)).body).toMatch('<h1>There was no such store')
  const withBearer = { method: 'PUT', token: 'admin', headers: { 'sec-fetch-site': 'cross-site' } }
  expect((await ask(`${relay.url}/stores/${root}`, withBearer)).status).toBe(200)
  expect((await ask(`${relay.url}/status?readmit=${root}`, { headers: BASIC })).body).toMatch('Nothing to readmit')
})

test('a form works on any relay with the same admin token, and bars a root that is not there', async () => {
  const storage = new MemoryStorage()
  const [one, two] = [await startRelay({ adminToken: 'admin' }), await startRelay({ adminToken: 'admin', storage })]
  const stranger = await startRelay({ adminToken: 'other' })
  const peer = await startPeer({ peers: [two.url] })
  const query = `remove=${(await peer.determineAddress('notes', 'keyvalue')).root}`
  const form = `token=${await tokenFor(one.url, query)}`
  expect((await post(stranger.url, query, form, { authorization: 'Bearer other' })).status).toBe(403)
  expect((await post(two.url, query, form)).body).toMatch('held no store')
  expect((await failure((await peer.keyvalue('notes')).synced())).code).toBe('NOT_HOSTED')
})

test.each([
  ['fields', async (request) => Object.fromEntries(new URLSearchParams(await text(request)))],
  ['text', text],
  ['bytes', async (request) => Buffer.from(await text(request))],
  ['an empty object, without reading', () => ({})],
])('a form works in an app whose body parser gives %s', async (_, parse) => {
  const { server } = await listening(async (request, response) =>
    relay.handle(Object.assign(request, { body: await parse(request) }), response),
  )
  const relay = await startRelay({ server, path: '/sync', adminToken: 'admin' })
  const query = `remove=${(await leave(relay.url)).root}`
  expect((await post(relay.url, query, 'token=wrong')).status).toBe(403)
  expect((await post(relay.url, query, `token=${await tokenFor(relay.url, query)}`)).body).toMatch('<h1>Removed')
})

inChromium('the status page', () => {
  const browser = useBrowser()
  const click = (page, selector) => Promise.all([page.waitForNavigation(), page.click(selector)])
  const shown = (page) => page.$eval('body', (body) => body.textContent)

  async function signedIn(url) {
    const page = await browser.open('about:blank')
    await page.goto(url.replace('://', '://anyone:admin@'))
    await page.goto(url)
    return page
  }

  test('finds, removes and readmits a store behind a proxy that changes the path and the host', async () => {
    const relay = await startRelay({ adminToken: 'admin', path: '/sync' })
    const name = '"><img src=x> & co'
    const [{ root }] = [await leave(relay.url, name), await leave(relay.url, 'kept')]
    const { host } = new URL(relay.url)
    const { origin } = await listening((request, response) => {
      const options = { method: request.method, headers: { ...request.headers, host }, agent: false }
      const answer = (from) => from.pipe(response.writeHead(from.statusCode, from.headers))
      request.pipe(send(`http://${host}${request.url.replace('/outer', '/sync')}`, options, answer))
    })
    const page = await signedIn(`${origin}/outer/status`)
    await page.type('[name=search]', name)
    await click(page, 'button')
    expect(await page.$eval('[name=search]', ({ value }) => value)).toBe(name)
    expect(await shown(page)).not.toMatch('kept')
    await click(page, 'td a')
    expect(await shown(page)).toContain(name)
    expect(await shown(page)).toContain('Ownernone')
    expect(await page.$$('img')).toHaveLength(0)
    expect((await relay.status()).stores).toBe(2)
    await click(page, 'button')
    expect(await relay.status()).toMatchObject({ stores: 1, removed: { roots: [root] } })
    await click(page, 'a')
    await click(page, 'a[href*=readmit]')
    expect(await shown(page)).toContain(root)
    await click(page, 'button')
    expect(await shown(page)).toMatch('Readmitted')
    expect((await relay.status()).removed.count).toBe(0)
  })

  test.each([
    ['by itself', false, ['blocked', 'blocked']],
    ['in an app that allows any origin', true, [403, 403]],
  ])('takes no action for another origin, %s', async (_, hasCors, outcomes) => {
    const { server, origin } = await listening((request, response) => {
      if (hasCors && request.headers.origin) {
        response.setHeader('access-control-allow-origin', request.headers.origin)
        response.setHeader('access-control-allow-credentials', 'true')
        response.setHeader('access-control-allow-methods', 'DELETE, PUT')
        if (request.method === 'OPTIONS') return response.end()
      }
      relay.handle(request, response)
    })
    const relay = await startRelay({ server, adminToken: 'admin' })
    const [{ root }, removed] = [await leave(relay.url), await leave(relay.url, 'removed')]
    await relay.remove(removed)
    const form = `<form method="post" action="${origin}/status?remove=${root}">
      <button name="token" value="${await tokenFor(relay.url, `remove=${root}`)}">Go</button></form>`
    const other = await listening((_, response) => response.setHeader('content-type', 'text/html').end(form))
    const page = await signedIn(`${origin}/status`)
    await page.goto(other.origin)
    const attempt = (method, url) =>
      fetch(url, { method, credentials: 'include' }).then(
        ({ status }) => status,
        () => 'blocked',
      )
    expect([
      await page.evaluate(attempt, 'DELETE', `${origin}/stores/${root}`),
      await page.evaluate(attempt, 'PUT', `${origin}/stores/${removed.root}`),
    ]).toEqual(outcomes)
    expect((await click(page, 'button'))[0].status()).toBe(403)
    expect(await relay.status()).toMatchObject({ stores: 1, removed: { roots: [removed.root] } })
  })
})
