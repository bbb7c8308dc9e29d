import { createHash } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { Point } from '@noble/ed25519'
import { afterAll, expect, onTestFinished, test, vi } from 'vitest'
import { toBinary } from '../../src/codec/bytes.ts'
import { backend as noble } from '../../src/crypto/backend-noble.ts'
import { loadSodium, backend as node, opensslBackend } from '../../src/crypto/backend-node.ts'
import { backend as web, webBackend } from '../../src/crypto/backend-web.ts'
import { hasPrimeOrder } from '../../src/crypto/strict-points.ts'
import { VerifierThread } from '../../src/crypto/verifier-thread.ts'
import { Identity } from '../../src/index.ts'
import { mutate, randomForTest } from '../support/seed.js'
import { times } from '../support/world.js'

const ORDER = 2n ** 252n + 27742317777372353535851937790883648493n
const PRIME = 2n ** 255n - 19n
const EIGHTH = Point.fromHex('c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a')
const toNumber = (bytes) => BigInt(`0x${Buffer.from(bytes).reverse().toString('hex')}`)
const toBytes = (number) => Buffer.from(number.toString(16).padStart(64, '0'), 'hex').reverse()
const base = (scalar) => (scalar === 0n ? Point.ZERO : Point.BASE.multiply(scalar))
/** On a WebCrypto that accepts more than it should. */
const lenient = webBackend({ importKey: async () => ({}), verify: async () => true })
const thread = new VerifierThread()
afterAll(() => thread.close())
/** The first checks of a turn do not reach the thread. */
const threaded = { verify: async (...given) => (await Promise.all(times(8, () => thread.verify(...given)))).at(-1) }
const all = (verdict) => Array(6).fill(verdict)
const verdicts = (key, message, signature) =>
  Promise.all(
    [node, opensslBackend, noble, web, lenient, threaded].map((backend) =>
      backend.verify(toBinary(key), message, signature),
    ),
  )

/** Signs with any encodings of A and R. The message is chosen so that torsion in A drops out of the equation. */
function craft({ secret = 7n, nonce = 11n, A = base(secret).toBytes(), R = base(nonce).toBytes(), extra = 0n }) {
  for (let counter = 0; ; counter++) {
    const message = Uint8Array.of(counter)
    const k = toNumber(createHash('sha512').update(R).update(A).update(message).digest()) % ORDER
    if (k % 8n === 0n) return [A, message, Buffer.concat([R, toBytes(((nonce + k * secret) % ORDER) + extra)])]
  }
}

test('libsodium is in use where its package has a binary', async () => {
  const sign = vi.spyOn(loadSodium(), 'crypto_sign_detached')
  onTestFinished(() => sign.mockRestore())
  await node.signer(new Uint8Array(32)).sign(Uint8Array.of(1))
  expect(sign).toHaveBeenCalledOnce()
})

test('libsodium and noble agree on which points have prime order', () => {
  const random = randomForTest()
  const torsion = Array.from({ length: 8 }, (_, count) => EIGHTH.multiplyUnsafe(BigInt(count)))
  const points = [0n, 1n, 7n, 99n].flatMap((scalar) => torsion.map((point) => base(scalar).add(point).toBytes()))
  const abovePrime = Array.from({ length: 19 }, (_, more) =>
    [0n, 2n ** 255n].map((sign) => toBytes(PRIME + BigInt(more) + sign)),
  )
  const all = [...points, ...abovePrime.flat(), ...Array.from({ length: 500 }, () => random.bytes(32))]
  expect(all.map((bytes) => loadSodium().crypto_core_ed25519_is_valid_point(bytes))).toEqual(all.map(hasPrimeOrder))
})

test('the crafted signature is valid when nothing is wrong with it', async () => {
  expect(await verdicts(...craft({}))).toEqual(all(true))
})

test.each([
  ['the identity as the key', { secret: 0n }],
  ['a key of small order', { secret: 0n, A: EIGHTH.toBytes() }],
  ['a key of mixed order', { A: base(7n).add(EIGHTH).toBytes() }],
  ['a key with y above the prime', { secret: 0n, A: toBytes(PRIME + 1n) }],
  ['a key with a negative zero', { secret: 0n, A: toBytes(2n ** 255n + 1n) }],
  ['a key that is no point', { A: toBytes(2n) }],
  ['the identity as R', { nonce: 0n }],
  ['R of small order', { nonce: 0n, R: EIGHTH.toBytes() }],
  ['R of mixed order', { R: base(11n).add(EIGHTH).toBytes() }],
  ['R with y above the prime', { nonce: 0n, R: toBytes(PRIME + 1n) }],
  ['R with a negative zero', { nonce: 0n, R: toBytes(2n ** 255n + 1n) }],
  ['S above the order', { extra: ORDER }],
])('all backends refuse %s', async (_, parts) => {
  expect(await verdicts(...craft(parts))).toEqual(all(false))
})

test('all backends make the same keys, hashes and signatures, and refuse altered ones', async () => {
  const random = randomForTest()
  for (let round = 0; round < 40; round++) {
    const [seed, message] = [random.bytes(32), random.bytes(random.below(200))]
    const [left, right] = [node.signer(seed), noble.signer(seed)]
    const signature = await left.sign(message)
    expect(right.publicKey).toEqual(left.publicKey)
    expect(noble.sha256(message)).toEqual(node.sha256(message))
    expect(await right.sign(message)).toEqual(signature)
    expect(await web.signer(seed).sign(message)).toEqual(signature)
    const key = Buffer.from(left.publicKey, 'latin1')
    expect(await verdicts(key, message, signature)).toEqual(all(true))
    const altered = mutate(random, signature)
    const intact = Buffer.compare(altered, signature) === 0
    expect(await verdicts(key, message, altered)).toEqual(all(intact))
  }
})

test('an identity survives export and import, and a changed export is refused', async () => {
  const identity = await Identity.create()
  const secret = await identity.export()
  expect((await Identity.import(secret)).id).toBe(identity.id)
  await expect(Identity.import(secret.replace(/:(.)/, (_, digit) => (digit === '0' ? ':1' : ':0')))).rejects.toThrow(
    /changed/,
  )
})

test('a burst of checks goes to a thread, which keeps their order, and loses none if it is closed meanwhile', async () => {
  const signer = node.signer(new Uint8Array(32).fill(1))
  const signed = await Promise.all(
    times(100, async (at) => [new Uint8Array(at * 3), await signer.sign(new Uint8Array(at * 3))]),
  )
  const wanted = times(100, (at) => at % 3 > 0)
  const own = new VerifierThread()
  const burst = () =>
    Promise.all(
      signed.map(([message, signature], at) =>
        own.verify(signer.publicKey, wanted[at] ? message : Uint8Array.of(1), signature),
      ),
    )
  const here = vi.spyOn(node, 'verify')
  onTestFinished(() => here.mockRestore())
  expect(await burst()).toEqual(wanted)
  const hasThread = availableParallelism() > 1 && !process.versions.bun && !process.versions.deno
  expect(here).toHaveBeenCalledTimes(hasThread ? 4 : 100)
  expect((await Promise.all([burst(), own.close()]))[0]).toEqual(wanted)
})
