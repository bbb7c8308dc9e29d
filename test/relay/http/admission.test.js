import { createServer } from 'node:http'
import { describe, expect, test } from 'vitest'
import { systemRuntime } from '../../../src/base/runtime.ts'
import { cidToHash } from '../../../src/codec/cid.ts'
import { tagged } from '../../../src/crypto/encryption/key-derivation.ts'
import { Identity, MemoryStorage } from '../../../src/index.ts'
import { createRelay } from '../../../src/relay/index.ts'
import { openDocument } from '../../../src/yjs/index.ts'
import { read, stockClient, textOf } from '../../support/documents.js'
import { fetchFrom, inRoom, knock, leave, reasonsOf, refusalOf } from '../../support/network/relays.js'
import { EMPTY, rawClient, startProxy } from '../../support/network/wire.js'
import { ANYONE, connectDirectly, failure, record, startPeer, startRelay, until } from '../../support/world.js'

const PATHS = ['', '/yjs/room']
const WRONG = [4401, 'the token is missing or wrong']

describe('tokens', () => {
  test.each(PATHS)('any of several lets a client in at "%s"', async (path) => {
    const { url } = await startRelay({ token: ['old', 'new'] })
    const outcomes = ['old', 'new', 'old,new', 'ne', ''].map((token) => knock(`${url}${path}?token=${token}`))
    expect(await Promise.all(outcomes)).toEqual(['in', 'in', WRONG, WRONG, WRONG])
  })

  test.each(PATHS)('a hook lets in only on a plain yes at "%s"', async (path) => {
    const verdicts = {
      yes: true,
      later: { expires: new Date(Date.now() + 1e12) },
      always: {},
      no: false,
      nothing: undefined,
      past: { expires: 5 },
      text: 'false',
      misspelt: { expiresAt: 5 },
      error: new Error('refused'),
      invalid: { expires: new Date('never') },
    }
    const relay = await startRelay({
      token: async (token, { clientAddress }) => clientAddress === '127.0.0.1' && verdicts[token],
    })
    const errors = record(relay.events, 'error')
    const failed = [1001, 'the relay could not check the token']
    expect(
      await Promise.all(Object.keys(verdicts).map((token) => knock(`${relay.url}${path}?token=${token}`))),
    ).toEqual([
      ...['in', 'in', 'in', WRONG, WRONG, [4401, 'the token has expired']],
      ...[failed, failed, failed, failed],
    ])
    expect(errors).toHaveLength(4)
  })

  test('a hook that fails is reported without the token, and the client tries again', async () => {
    let calls = 0
    const token = (given, { url }) => ++calls > 2 || Promise.reject(new Error(`no session ${given} for ${url}`))
    const relay = await startRelay({ token })
    const errors = record(relay.events, 'error')
    await (await startPeer()).connect(relay.url, { token: 'top secret' })
    expect(errors[0][0].message).toBe('The token function failed: no session [token] for /?token=[token]')
    expect(errors[0][0].cause).toBeUndefined()
  })

  /** A relay whose tokens are the times at which they expire, and whose clock can be set forward. */
  async function expiring() {
    const timers = new Set()
    const clock = { ahead: 0 }
    const runtime = {
      ...systemRuntime,
      now: () => Date.now() + clock.ahead,
      setTimer(delayMs, callback) {
        if (delayMs < 600_000) return systemRuntime.setTimer(delayMs, callback)
        timers.add(callback)
        return () => timers.delete(callback)
      },
    }
    const relay = await startRelay({ runtime, token: (token) => ({ expires: Number(token) }) })
    const anHourPasses = () => {
      clock.ahead += 3_600_000
      for (const callback of [...timers]) timers.delete(callback) && callback()
    }
    return { relay, anHourPasses, issue: () => String(runtime.now() + 3_000_000) }
  }

  test('one that expires on a live socket ends access, and the client says why and stays away', async () => {
    const { relay, anHourPasses, issue } = await expiring()
    const proxy = await startProxy(relay.url)
    const peer = await startPeer()
    await peer.connect(proxy.url, { token: issue() })
    const stock = await inRoom(relay.url, 'room', { params: { token: issue() } })
    const errors = record(peer.events, 'error')
    anHourPasses()
    await until(() => peer.connections[0].status === 'refused')
    expect(errors).toMatchObject([[{ code: 'UNAUTHORIZED', message: expect.stringMatching(/the token has expired/) }]])
    expect(await refusalOf(stock)).toEqual([4401, 'the token has expired'])
    expect(proxy.connections).toBe(1)
  })

  test('a client with a token function outlasts any number of expiries', async () => {
    const { relay, anHourPasses, issue } = await expiring()
    const peer = await startPeer({ peers: [{ url: relay.url, token: issue }] })
    const connects = record(peer.events, 'connect')
    const store = await peer.counter('count')
    for (let round = 1; round <= 5; round++) {
      await until(() => connects.length === round)
      await store.inc()
      anHourPasses()
    }
    await store.synced()
    expect((await fetchFrom(`${relay.url}?token=${issue()}`, store.address)).value).toBe(5)
  })
})

describe('origins', () => {
  const LOCAL = [undefined, 'http://localhost:5173', 'http://127.0.0.1', 'https://app.localhost', 'http://[::1]:80']
  const FOREIGN = ['https://app.example', 'http://localhost.example', 'http://127.0.0.1.example', 'null', 'file://']
  const admitted = async (url, origins, more) => {
    const outcomes = await Promise.all(origins.map((origin) => knock(url, { origin, ...more })))
    return origins.filter((_, at) => outcomes[at] === 'in')
  }

  test.each(PATHS)('without a token only local pages can use "%s" on localhost', async (path) => {
    for (const options of [{}, { open: true }]) {
      const { url } = await startRelay(options)
      expect(await admitted(url + path, [...LOCAL, ...FOREIGN])).toEqual(LOCAL)
      // A page whose own name has been pointed at this machine.
      expect(await knock(url + path, { origin: 'http://app.example', headers: { host: 'app.example' } })).toEqual([
        4401,
        'the origin "http://app.example" is not among the allowed `origins`',
      ])
    }
  })

  test.each(PATHS)('a token lets any page use "%s", and a list only its own', async (path) => {
    const at = async (options) => `${(await startRelay(options)).url}${path}?token=secret`
    expect(await admitted(await at({ token: 'secret' }), FOREIGN)).toEqual(FOREIGN)
    expect(await admitted(await at({ origins: ['*'] }), FOREIGN)).toEqual(FOREIGN)
    const listed = await at({ token: 'secret', origins: ['https://APP.example:443/'] })
    expect(await admitted(listed, [...LOCAL, ...FOREIGN])).toEqual([undefined, 'https://app.example'])
  })

  test('an open relay takes any page that comes through its proxy', async () => {
    const { url } = await startRelay({ open: true, trustProxy: 'loopback' })
    expect(await admitted(url, FOREIGN, { headers: { 'x-forwarded-for': '192.0.2.1' } })).toEqual(FOREIGN)
    expect(await admitted(url, FOREIGN)).toEqual([])
  })

  test('a peer that listens has the same guard', async () => {
    const peer = await startPeer()
    expect(await admitted((await peer.listen()).url, [...LOCAL, ...FOREIGN])).toEqual(LOCAL)
    expect(await admitted((await peer.listen({ origins: [FOREIGN[0]] })).url, FOREIGN)).toEqual([FOREIGN[0]])
  })
})

const ID = 'ab'.repeat(32)

test.each([
  [{ host: '0.0.0.0' }, /Anyone who reaches a relay on "0.0.0.0"/],
  [{ host: '::' }, /Anyone who reaches/],
  [{ host: '192.0.2.1', origins: ['https://app.example'], adminToken: 'admin' }, /Anyone who reaches/],
  [{ host: '0.0.0.0', owners: [ID, 'relay'] }, /With 'relay' among the owners it needs a `token`/],
  [{ trustProxy: 'loopback' }, /behind a proxy/],
  [{ server: createServer() }, /not bound to a loopback address/],
  [{ tokens: ['secret'] }, /but not "tokens"/],
  [{ token: [] }, /token must be a non-empty string/],
  [{ token: 12345 }, /^token must be a non-empty string. Is a variable unset\?$/],
  [{ token: 'same', adminToken: 'same' }, /must differ/],
  [{ owners: [] }, /owners must be/],
  [{ owners: ['ann'] }, /An owner must be an identity id/],
  [{ origins: ['app.example'] }, /An origin must be a scheme and a host/],
  [{ origins: ['https://*.example'] }, /An origin must be/],
  [{ trustProxy: ['proxy'], open: true }, /trustProxy takes addresses/],
  [{ limits: { storeByte: 1 } }, /but not "storeByte"/],
  [{ rateLimit: { maxRequests: -1 } }, /maxRequests must be a whole number/],
  [{ tls: { cert: 'text' } }, /needs both a certificate and its key/],
  [{ postgres: 'postgres://127.0.0.1/unused' }, /`postgres` or `storage`, not both/],
])('%o is refused before anything is stored', async (options, message) => {
  const storage = new MemoryStorage()
  expect(await failure(createRelay({ storage, ...options }))).toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringMatching(message),
  })
  expect((await storage.summary('key-identity')).end).toBe(0)
})

describe('a list of owners', () => {
  const notHosted = (message) => ({ code: 'NOT_HOSTED', message: expect.stringMatching(message) })

  test("hosts their stores for every member, and stores nothing of anyone else's", async () => {
    const [ann, bob, storage] = [await startPeer(), await startPeer(), new MemoryStorage()]
    const relay = await startRelay({ storage, owners: [ann.identity.id] })
    const reasons = reasonsOf(relay)
    await Promise.all([ann.connect(relay.url), bob.connect(relay.url)])
    const hers = await ann.keyvalue('hers', { private: true })
    const joined = await bob.join(await hers.invite())
    await joined.put('by', 'bob')
    await joined.synced()
    const before = await storage.list()
    const strangers = {
      'only the stores of certain owners': [{}, ANYONE, { write: [bob.identity.id, ann.identity.id] }],
      'needs the consent of its owner': [
        { write: [ann.identity.id, bob.identity.id] },
        { accessController: { owner: ann.identity.id, admin: [bob.identity.id] } },
      ],
    }
    for (const [message, options] of Object.entries(strangers).flatMap(([key, all]) => all.map((one) => [key, one]))) {
      const his = await bob.keyvalue('his', options)
      const errors = record(his.events, 'error')
      await his.put('key', 1)
      expect(await failure(his.synced())).toMatchObject(notHosted(message))
      expect(await failure(his.synced())).toMatchObject(notHosted(message))
      expect(errors).toMatchObject([[notHosted(message)]])
    }
    await hers.synced()
    expect(await storage.list()).toEqual(before)
    expect(reasons()).toEqual(['owners'])
    expect(hers.get('by')).toBe('bob')
  })

  test("a consent for one store, or by another key, does not pass for the owner's", async () => {
    const [ann, storage] = [await startPeer(), new MemoryStorage()]
    const bob = await startPeer({ storage })
    await connectDirectly(ann, bob)
    const write = [ann.identity.id, bob.identity.id]
    const real = await bob.open((await ann.keyvalue('real', { write })).address)
    const consent = await until(() => storage.manifest(`consents-${real.address.root}`))
    const relay = await startRelay({ owners: [ann.identity.id] })
    const { root } = (await bob.keyvalue('forged', { accessController: { owner: write } })).address
    const bobs = Buffer.from(await bob.identity.signer.sign(tagged('hosting', cidToHash(root))))
    const client = await rawClient(relay.url)
    client.send({ type: 'open', channel: 1, log: cidToHash(root), hops: 0, summary: EMPTY })
    client.send({ type: 'manifest', bytes: await storage.manifest(root) })
    await until(() => client.received.some(({ type }) => type === 'consents'))
    const bits = Buffer.concat([consent, ...write.flatMap((id) => [Buffer.from(id, 'hex'), bobs])])
    client.send({ type: 'ack', request: 0, bits })
    expect(await until(() => client.received.find(({ type }) => type === 'decline'))).toMatchObject({
      code: 'NOT_HOSTED',
      reason: expect.stringMatching(/consent/),
    })
    expect(relay.loaded).toBe(0)
  })

  test('a member brings a store to a new relay, and that one to its mirror, while the owner is away', async () => {
    const [ann, storage, identity] = [await startPeer(), new MemoryStorage(), await Identity.create()]
    const first = await startPeer({ storage, identity })
    await connectDirectly(ann, first)
    const { address } = await ann.keyvalue('notes', { write: [ann.identity.id, identity.id] })
    await (await first.open(address)).put('key', 1)
    await until(() => storage.manifest(`consents-${address.root}`))
    await Promise.all([ann.stop(), first.stop()])
    const owners = [ann.identity.id]
    const far = await startRelay({ owners })
    const near = await startRelay({ owners, peers: [far.url] })
    const store = await fetchFrom(near.url, address, { storage, identity })
    const copy = await (await startPeer({ peers: [far.url] })).open(address)
    await until(() => copy.get('key') === 1)
    await store.drop()
    expect(await storage.list()).toEqual([])
  })

  test("a relay's own key consents to nothing but its rooms, here or for another relay", async () => {
    const identity = await Identity.create()
    const owners = [identity.id]
    await expect(startRelay({ identity, owners, trustProxy: 'loopback' })).rejects.toThrow(/Anyone who reaches/)
    const [own, lax, other] = [
      await startRelay({ identity, owners }),
      await startRelay({ identity }),
      await startRelay({ owners }),
    ]
    const stranger = await startPeer({ peers: [lax.url] })
    const store = await stranger.counter('count', { accessController: { admin: owners } })
    await store.synced()
    await stranger.hangUp(lax.url)
    for (const { url } of [own, other]) await stranger.connect(url)
    expect(await failure(store.synced())).toMatchObject(notHosted('consent'))
  })

  test('an owner who comes while another peer is being asked is asked too', async () => {
    const storage = new MemoryStorage()
    const ann = await startPeer({ storage })
    const store = await ann.counter('count')
    const relay = await startRelay({ owners: [ann.identity.id] })
    const slow = await rawClient(relay.url)
    slow.send({ type: 'open', channel: 1, log: cidToHash(store.address.root), hops: 0, summary: EMPTY })
    slow.send({ type: 'manifest', bytes: await storage.manifest(store.address.root) })
    await until(() => slow.received.some(({ type }) => type === 'consents'))
    const errors = record(store.events, 'error')
    await ann.connect(relay.url)
    await until(async () => (await relay.status()).receivedMessages >= 5)
    slow.send({ type: 'ack', request: 0, bits: new Uint8Array() })
    await until(() => store.status === 'synced')
    expect(errors).toEqual([])
  })

  test('a first admin counts, for a store whose owner is a phrase in a drawer', async () => {
    const laptop = await startPeer()
    await laptop.connect((await startRelay({ owners: [laptop.identity.id] })).url)
    const owner = (await Identity.create()).id
    const store = await laptop.counter('count', { accessController: { owner, admin: [laptop.identity.id] } })
    await store.inc()
    await store.synced()
    expect(store.status).toBe('synced')
  })

  test('a list that comes later keeps the other stores, and serves only its own', async () => {
    const [ann, storage] = [await startPeer(), new MemoryStorage()]
    const open = await startRelay({ storage })
    await ann.connect(open.url)
    const hers = await ann.keyvalue('hers')
    await hers.put('key', 1)
    await hers.synced()
    const other = await leave(open.url)
    await Promise.all([ann.stop(), open.close()])
    const { url } = await startRelay({ storage, owners: [ann.identity.id] })
    expect((await fetchFrom(url, hers.address)).all).toEqual({ key: 1 })
    expect(await failure(fetchFrom(url, other))).toMatchObject(notHosted('certain owners'))
    expect(await storage.list()).toContain(other.root)
  })

  test('a store that one relay declines still syncs with another', async () => {
    const peers = [(await startRelay({ owners: [ID] })).url, (await startRelay()).url]
    const store = await (await startPeer({ peers })).counter('count')
    await store.inc()
    await store.synced()
    expect((await fetchFrom(peers[1], store.address)).value).toBe(1)
  })

  test("covers rooms: a named one needs 'relay' in the list, and an address one its owner", async () => {
    const ann = await startPeer()
    const relay = await startRelay({ owners: [ann.identity.id] })
    expect(await refusalOf(stockClient(relay.url, 'named'))).toEqual([
      4403,
      'the relay hosts only the stores of certain owners',
    ])
    await ann.connect(relay.url)
    const notes = await openDocument(ann, 'notes')
    textOf(notes).insert(0, 'hers')
    await notes.access.grant('write', relay.id)
    await notes.synced()
    expect(read(await inRoom(relay.url, notes.id, { params: { ticket: await notes.ticket() } }))).toBe('hers')
    expect(read(await inRoom((await startRelay({ owners: ['relay'] })).url, 'named'))).toBe('')
  })
})
