import { createHmac, hkdfSync } from 'node:crypto'
import { readFileSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { expect, test } from 'vitest'
import { backend as nobleBackend } from '../../src/crypto/backend-noble.ts'
import { ciphers as noble } from '../../src/crypto/encryption/ciphers-noble.ts'
import { ciphers as native } from '../../src/crypto/encryption/ciphers-node.ts'
import { authenticate, deriveKey, tagged } from '../../src/crypto/encryption/key-derivation.ts'
import { Identity, PlaitDB } from '../../src/index.ts'
import { run } from '../support/processes.js'
import { randomForTest } from '../support/seed.js'
import { directory, failure, startPeer } from '../support/world.js'

const PHRASE = `${'abandon '.repeat(11)}about`
/** The BIP-39 seed of that phrase with no passphrase. */
const SEED =
  '5eb00bbddcf069084889a8ab9155568165f5c453ccb85e70811aaed6f6da5fc19a5ac40b389cd370d086206dec8aa6c43daea6690f20ad3d8d48b2d2ce9e38e4'

test('a recovery phrase always gives the same identity, however it was written down', async () => {
  const { id } = Identity.fromSeed(
    new Uint8Array(hkdfSync('sha256', Buffer.from(SEED, 'hex'), '', 'plaitdb/identity/1\0', 32)),
  )
  const words = PHRASE.split(' ')
  for (const form of [
    PHRASE,
    words,
    ` ${PHRASE.toUpperCase()}\r\n`,
    words.map((word, n) => `${n + 1}. ${word}`).join(',\n'),
  ]) {
    expect((await Identity.fromPhrase(form)).id).toBe(id)
  }
  const made = await Identity.createPhrase()
  expect(made.split(' ')).toHaveLength(12)
  expect((await Identity.fromPhrase(made)).id).not.toBe(id)
})

test.each([
  [PHRASE.replace(' about', ''), /11 words/],
  [PHRASE.replace('about', 'abuot'), /word 12/],
  [PHRASE.replace('about', 'above'), /wrong or out of order/],
  [7, /string/],
])('a bad phrase is refused with its cause: %#', async (phrase, cause) => {
  const { code, message } = await failure(Identity.fromPhrase(phrase))
  expect(code).toBe('INVALID_ARGUMENT')
  expect(message).toMatch(cause)
  expect(message).not.toMatch(/abandon|abuot/)
})

test('an identity is exported and imported, with or without a passphrase', async () => {
  const identity = await Identity.create()
  const [plain, locked] = [await identity.export(), await identity.export({ passphrase: 'open sesame' })]
  expect(locked).not.toContain(plain.split(':')[1])
  expect([
    (await Identity.import(plain)).id,
    (await Identity.import(locked, { passphrase: 'open sesame' })).id,
  ]).toEqual([identity.id, identity.id])
  for (const options of [undefined, { passphrase: 'open barley' }])
    expect(await failure(Identity.import(locked, options))).toMatchObject({ code: 'WRONG_PASSWORD' })
  for (const text of [locked.slice(0, -1), locked.replace(':600000:', ':999999999:')]) {
    expect(await failure(Identity.import(text, { passphrase: 'open sesame' }))).toMatchObject({
      code: 'INVALID_ARGUMENT',
    })
  }
})

test('a passphrase locks the key file, can be changed and removed, and a wrong one touches nothing', async () => {
  const place = directory()
  const file = join(place, 'identity.key')
  const idWith = async (passphrase, then) => {
    const peer = await startPeer({ directory: place, passphrase })
    await then?.(peer)
    await peer.stop()
    return peer.identity.id
  }
  const id = await idWith(undefined)
  const [, seed] = readFileSync(file, 'utf8').split(':')
  expect(await idWith('one')).toBe(id)
  const locked = readFileSync(file, 'utf8')
  expect(locked).not.toContain(seed)
  expect(statSync(file).mode & 0o777).toBe(0o600)
  for (const passphrase of [undefined, 'two'])
    expect(await failure(idWith(passphrase))).toMatchObject({ code: 'WRONG_PASSWORD' })
  expect(readFileSync(file, 'utf8')).toBe(locked)
  await idWith('one', (peer) => peer.setPassphrase('two'))
  await idWith('two', (peer) => peer.setPassphrase(null))
  expect(await idWith(undefined)).toBe(id)
  expect(await failure(PlaitDB.createInstance({ storage: 'memory', passphrase: 'one' }))).toMatchObject({
    code: 'INVALID_ARGUMENT',
  })
})

test('both backends encrypt, agree on keys and stretch passwords alike', async () => {
  const random = randomForTest()
  for (let round = 0; round < 20; round++) {
    const [key, nonce, plain, bound] = [32, 12, random.below(100), random.below(40)].map(random.bytes)
    const [sealed, same] = [native, noble].map((backend) =>
      Uint8Array.from(Buffer.concat(backend.encrypt(key, nonce, plain, bound))),
    )
    expect(sealed).toEqual(same)
    const [one, two] = [native.exchanger(key), noble.exchanger(random.bytes(32))]
    expect(one.agree(two.publicKey)).toEqual(two.agree(one.publicKey))
    expect(await native.pbkdf2(plain, nonce, 3)).toEqual(await noble.pbkdf2(plain, nonce, 3))
    for (const backend of [native, noble]) {
      expect(backend.decrypt(key, nonce, sealed, bound)).toEqual(plain)
      expect(() => backend.decrypt(key, nonce, sealed, Uint8Array.of(...bound, 0))).toThrow()
      expect(() => backend.exchanger(key).agree(new Uint8Array(32))).toThrow()
    }
  }
})

test("keyed hashes are OpenSSL's HKDF and HMAC, on both backends", () => {
  const random = randomForTest()
  for (let round = 0; round < 50; round++) {
    const [secret, message] = [1 + random.below(100), random.below(200)].map(random.bytes)
    const context = Buffer.from(message).toString('latin1')
    const key = new Uint8Array(hkdfSync('sha256', secret, '', tagged('test', context), 32))
    expect(deriveKey(secret, 'test', context)).toEqual(key)
    const tag = new Uint8Array(createHmac('sha256', secret).update(message).digest())
    expect(authenticate(secret, message)).toEqual(tag)
    expect(nobleBackend.hmac(secret, message)).toEqual(tag)
  }
})

test('the lost-device example runs', async () => {
  const example = run(process.execPath, [fileURLToPath(new URL('../../examples/lost-device.js', import.meta.url))])
  expect((await example.ended).code).toBe(0)
  expect(example.stderr).toBe('')
  expect(example.lines.slice(-2)).toEqual([
    "The new laptop reads: { list: 'milk', plan: 'new locks', trip: 'Lisbon' }",
    "The thief reads: { list: 'milk', trip: 'Lisbon' }",
  ])
})

test('the identity stays the same, and only its user can read it', async () => {
  const path = directory()
  const first = await startPeer({ directory: path })
  await first.stop()
  expect((await startPeer({ directory: path })).identity.id).toBe(first.identity.id)
  expect(statSync(join(path, 'identity.key')).mode & 0o077).toBe(0)
})
