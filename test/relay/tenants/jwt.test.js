import { generateKeyPairSync } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { SignJWT, UnsecuredJWT } from 'jose'
import { expect, onTestFinished, test } from 'vitest'
import { checkSettings } from '../../../src/relay/settings.ts'
import { knock } from '../../support/network/relays.js'
import { runCommand } from '../../support/processes.js'
import { directory, record, startRelay } from '../../support/world.js'

const secret = 'a secret of at least thirty-two bytes'
const sign = (claims, key = secret, header = { alg: 'HS256' }) =>
  new SignJWT(claims).setProtectedHeader(header).sign(typeof key === 'string' ? Buffer.from(key) : key)
const enter = async ({ url }, token) => knock(`${url}?token=${await token}`)
const refused = (text) => [4401, expect.stringContaining(text)]
const seconds = () => Math.floor(Date.now() / 1000)

test('the command checks the signature and the claims, and logs no token', async () => {
  const flags = [
    '--port',
    '0',
    '-d',
    directory(),
    '--jwt-issuer',
    'us',
    '--jwt-audience',
    'relay',
    '--jwt-tenant-claim',
    'org',
  ]
  const command = runCommand(['relay', ...flags], { env: { ...process.env, PLAITDB_JWT_SECRET: secret } })
  const relay = { url: await command.line(0) }
  const good = { iss: 'us', aud: 'relay', org: 'acme' }
  expect(await enter(relay, sign(good))).toBe('in')
  for (const [claims, text] of [
    [{ iss: 'them' }, 'iss'],
    [{ aud: 'app' }, 'aud'],
    [{ org: undefined }, 'org'],
    [{ exp: seconds() - 1 }, 'expired'],
    [{ limits: { byte: 1 } }, 'byte'],
  ])
    expect(await enter(relay, sign({ ...good, ...claims }))).toEqual(refused(text))
  for (const token of ['', 'a.b.c', sign(good, `${secret}!`), new UnsecuredJWT(good).encode()])
    expect(await enter(relay, token)).toEqual(refused('missing or wrong'))
  await command.kill('SIGTERM')
  expect(command.stderr).toContain('refused')
  expect(command.stderr).not.toContain('eyJ')
})

test('exp ends the connection, and the limits of the token issued last hold', async () => {
  const relay = await startRelay({ jwt: { secret } })
  await enter(relay, sign({ tenant: 'acme', limits: { stores: 2 }, iat: seconds() - 10 }))
  const knocking = knock(
    `${relay.url}?token=${await sign({ tenant: 'acme', limits: { stores: 9 }, iat: seconds() - 20, exp: seconds() + 3 })}`,
  )
  expect(await knocking).toBe('in')
  expect((await relay.status()).tenants).toMatchObject([{ limits: { stores: 2 } }])
  expect((await once(knocking.socket, 'close'))[0]).toBe(4401)
})

test.each([
  ['RS256', 'rsa', { modulusLength: 2048 }],
  ['ES256', 'ec', { namedCurve: 'P-256' }],
  ['EdDSA', 'ed25519'],
])('a public key checks %s, and is no secret', async (alg, type, options) => {
  const pair = generateKeyPairSync(type, options)
  const publicKey = pair.publicKey.export({ type: 'spki', format: 'pem' })
  const relay = await startRelay({ jwt: { publicKey } })
  expect(await enter(relay, sign({}, pair.privateKey, { alg }))).toBe('in')
  expect(await enter(relay, sign({}, publicKey))).toEqual(refused('wrong'))
})

test('an outage of the key set means try again, a new key is found, and an unknown one is refused', async () => {
  const pairs = { old: generateKeyPairSync('ed25519'), new: generateKeyPairSync('ed25519') }
  let published
  const server = createServer((_, response) => {
    const keys = published?.map((kid) => ({ ...pairs[kid].publicKey.export({ format: 'jwk' }), kid }))
    response.writeHead(keys ? 200 : 503, { connection: 'close' }).end(JSON.stringify({ keys }))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => void server.close())
  const relay = await startRelay({ jwt: { jwksUrl: `http://127.0.0.1:${server.address().port}`, audience: 'relay' } })
  const errors = record(relay.events, 'error')
  const by = (name, kid = name) => enter(relay, sign({ aud: 'relay' }, pairs[name].privateKey, { alg: 'EdDSA', kid }))
  expect(await by('old')).toEqual([1001, expect.stringContaining('could not check')])
  published = ['old']
  expect(await by('old')).toBe('in')
  published = ['old', 'new']
  expect(await by('new')).toBe('in')
  expect(await by('new', 'unknown')).toEqual(refused('wrong'))
  expect(errors).toMatchObject([[{ message: expect.stringContaining('cannot get the keys') }]])
})

test('JWTs protect an exposed relay, and unsafe options are refused', () => {
  expect(() => checkSettings({ trustProxy: 'loopback', jwt: { secret } })).not.toThrow()
  expect(() => checkSettings({ jwt: { secret }, token: () => true })).toThrow('not both')
  for (const [jwt, text] of [
    [{}, 'exactly one'],
    [{ secret: 'short' }, '32 bytes'],
    [{ secret, issuer: undefined }, 'jwt.issuer'],
    [{ secret, aud: 'x' }, 'aud'],
    [{ publicKey: 'text' }, 'PEM'],
    [{ jwksUrl: 'keys' }, 'https://'],
    [{ jwksUrl: 'https://localhost/' }, 'audience'],
  ])
    expect(() => checkSettings({ jwt })).toThrow(text)
})
