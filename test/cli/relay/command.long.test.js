import { execFileSync } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { ask, knock, leave, logOf } from '../../support/network/relays.js'
import { HELLO, rawClient } from '../../support/network/wire.js'
import { run, runCommand, scriptArguments } from '../../support/processes.js'
import { freePort } from '../../support/storage/postgres.js'
import { directory, failure, next, startPeer, times, until } from '../../support/world.js'

test.each(['SIGTERM', 'SIGINT'])('prints its URL, asks for its token, and stops cleanly on %s', async (signal) => {
  const relay = runCommand(['relay', '--port', '0', '-d', directory(), '--token', 'secret'])
  const url = await relay.line(0)
  expect(url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/)
  const peer = await startPeer()
  expect((await failure(peer.connect(url))).code).toBe('UNAUTHORIZED')
  await peer.connect(`${url}?token=secret`)
  await (await peer.counter('count')).synced()
  const [[{ error }], ended] = await Promise.all([next(peer.events, 'disconnect'), relay.kill(signal)])
  expect(ended).toEqual({ code: 0, signal: null })
  expect(relay.lines).toEqual([url])
  const time = expect.stringMatching(/^\d{4}-.*Z$/)
  const refusal = {
    reason: 'token',
    client: '127.0.0.1',
    code: 'UNAUTHORIZED',
    message: 'the token is missing or wrong',
  }
  expect(logOf(relay)).toEqual([
    { time, level: 'info', event: 'listening', url, id: expect.stringMatching(/^[\da-f]{64}$/), admission: ['token'] },
    { time, level: 'warn', event: 'refused', ...refusal },
    { time, level: 'info', event: 'draining', signal },
    { time, level: 'info', event: 'stopped' },
  ])
  expect(error.message).toMatch(/is stopping/)
})

const start = (args, variables) =>
  runCommand(['relay', '--port', '0', ...args], { cwd: directory(), env: { ...process.env, ...variables } })

test('takes a flag over its variable, and either over the config file', async () => {
  const config = join(directory(), 'relay.config.mjs')
  const limits = { storeBytes: 1, totalBytes: 5000, connections: 7 }
  writeFileSync(config, `export default { token: (token) => token === 'hooked', limits: ${JSON.stringify(limits)} }`)
  const variables = {
    PLAITDB_CONFIG: config,
    PLAITDB_ADMIN_TOKEN: 'admin',
    PLAITDB_STORE_BYTES: '2',
    PLAITDB_TOTAL_BYTES: '1.5 GiB',
    PLAITDB_ORIGIN: 'https://one.example, https://two.example',
  }
  const url = await start(['--store-bytes', '3MB', '--room-bytes', 'none'], variables).line(0)
  expect(JSON.parse((await ask(`${url}/status.json`, { token: 'admin' })).body).limits).toMatchObject({
    storeBytes: 3_000_000,
    totalBytes: 1.5 * 2 ** 30,
    connections: 7,
    roomBytes: null,
  })
  const from = (origin) => knock(`${url}?token=hooked`, { origin })
  expect(await from('https://two.example')).toBe('in')
  expect((await from('https://three.example'))[0]).toBe(4401)
})

test('takes further tokens from numbered variables, and none that a config file has left undefined', async () => {
  const url = await start([], { PLAITDB_TOKEN: 'old', PLAITDB_TOKEN_2: 'new' }).line(0)
  expect(await Promise.all(['old', 'new', ''].map((token) => knock(`${url}?token=${token}`)))).toEqual([
    'in',
    'in',
    expect.any(Array),
  ])
  const config = join(directory(), 'relay.config.mjs')
  writeFileSync(config, 'export default { token: process.env.UNSET }')
  const relay = start(['--config', config])
  expect((await relay.ended).code).toBe(1)
  expect(relay.stderr).toMatch(/`token` is undefined/)
})

test('a mirror that does not answer shows in the log and the metrics', async () => {
  const mirror = `ws://127.0.0.1:${await freePort()}`
  const relay = start(['--peer', `${mirror}?token=secret`])
  expect((await ask(`${await relay.line(0)}/metrics`)).body).toContain(`plaitdb_peer_up{url="${mirror}"} 0`)
  expect(await until(() => logOf(relay).find(({ event }) => event === 'unreachable'))).toMatchObject({
    level: 'warn',
    url: mirror,
  })
})

test('no token is logged, names stay on their line, and a flood of lines is counted', async () => {
  const relay = start([
    '--token',
    'one-secret',
    '--token',
    'two-secret',
    '--admin-token',
    'admin-secret',
    '--log-level',
    'debug',
  ])
  const url = await relay.line(0)
  await leave(`${url}?token=one-secret`)
  const peerId = 'a\n\u001b[2J\u009b"'
  const client = await rawClient(`${url}?token=two-secret`, { greet: false })
  client.send({ ...HELLO, peerId })
  await ask(`${url}/status?token=one-secret`, { token: 'wrong-secret' })
  await knock(`${url}/yjs/room?token=admin-secret&ticket=ticket-secret`)
  await until(async () => {
    await Promise.all(times(100, () => knock(`${url}?token=wrong-secret`)))
    return relay.stderr.includes('suppressed')
  })
  await relay.kill('SIGTERM')
  expect(relay.stderr).not.toMatch(/secret|[^\n\x20-\x7e]/)
  expect(logOf(relay)).toContainEqual(expect.objectContaining({ event: 'connect', direction: 'incoming', peerId }))
  expect(logOf(relay)).toContainEqual(expect.objectContaining({ event: 'suppressed', of: 'refused' }))
})

test('serves wss:// from a certificate and key, to peers and to stock clients', async () => {
  const [cert, key] = ['cert.pem', 'key.pem'].map((name) => join(directory(), name))
  const subject = ['-subj', '/CN=relay', '-addext', 'subjectAltName=IP:127.0.0.1']
  execFileSync('openssl', ['req', '-x509', '-newkey', 'ed25519', '-nodes', '-out', cert, '-keyout', key, ...subject], {
    stdio: 'ignore',
  })
  const url = await start(['--tls-cert', cert, '--tls-key', key]).line(0)
  expect(url).toMatch(/^wss:/)
  const body = `const peer = await PlaitDB.createInstance({ storage: 'memory', peers: [input.url] })
    const store = await peer.counter('count')
    await store.inc(2)
    await store.synced()
    print(store.status)
    await peer.stop()`
  const trusting = run(process.execPath, scriptArguments(body, { url }), { env: { NODE_EXTRA_CA_CERTS: cert } })
  expect(await trusting.line(0)).toBe('synced')
  expect(await knock(`${url}/yjs/room`, { rejectUnauthorized: false })).toBe('in')
  const doubting = await startPeer({ peers: [url] })
  expect((await until(() => doubting.connections[0].error)).message).toMatch(/self-signed certificate/)
  const swapped = start(['--tls-cert', key, '--tls-key', cert])
  expect((await swapped.ended).code).toBe(1)
  expect(swapped.stderr).toMatch(/^error: tls needs a cert/)
})

test.each([
  [{ PLAITDB_OPEN: 'false' }, /Anyone who reaches a relay/],
  [{ PLAITDB_OPEN: 'maybe' }, /PLAITDB_OPEN must be true or false/],
  [{ PLAITDB_TOKEN: '' }, /token must be a non-empty string/],
  [{ PLAITDB_OWNER: '' }, /owners must be a non-empty string/],
])('%j does not open a relay behind a proxy', async (variables, message) => {
  const relay = start(['--trust-proxy', 'loopback'], variables)
  expect((await relay.ended).code).toBe(1)
  expect(relay.stderr).toMatch(message)
})

test.each([
  [['relay', '--host', '0.0.0.0'], /^error: Anyone who reaches a relay on "0.0.0.0".*--owner.*--token.*--open/],
  [['relay', '--token', '--open'], /That is a flag. Is a variable unset/],
  [['relay', '--tokn=secret'], /unknown option '--tokn'\n/],
  [['relay', '--postgres', 'postgres://ann:a#b@127.0.0.1/unused'], /Percent-encode/],
  [['relay', '--store-bytes', '10 bananas'], /A size is a number of bytes/],
  [['relay', '--connections', '0'], /limits.connections must be a whole number above 0/],
  [['relay', '--tls-cert', 'nowhere.pem'], /Cannot read --tls-cert "nowhere.pem"/],
  [['relay', '--postgres', 'user:secret@host'], /^error: postgres must be a URL such as [^\n]*database\n$/],
  [['relay', 'migrate', '--postgres', 'postgres://127.0.0.1/unused'], /is not the directory of a relay/],
  [['relay', '-d', 'elsewhere', 'migrate', '--postgres', 'postgres://127.0.0.1/unused'], /elsewhere.* is not the dir/],
  [['relay', '--port', 'http'], /A port is a number/],
  [['relay', '--port', '0', '--peer', 'nowhere'], /^error: A peer must be a URL/],
  [['relay', '--colour\u001b[2J'], /unknown option '--colour\\u001b\[2J'/],
  [['dance'], /unknown command/],
])('%j fails with a message and no stack trace', async (args, message) => {
  const command = runCommand(args, { cwd: directory() })
  expect((await command.ended).code).toBe(1)
  expect(command.stderr).toMatch(message)
  expect(command.stderr).not.toMatch(/\n\s+at /)
})
