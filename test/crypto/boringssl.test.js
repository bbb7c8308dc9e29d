import { expect, test, vi } from 'vitest'
import { ciphers } from '../../src/crypto/encryption/ciphers-node.ts'

vi.mock('node:crypto', async (original) => {
  const { withoutSha3AndX25519 } = await import('../../scripts/runtimes/programs/boringssl.js')
  const crypto = await original()
  return { ...crypto, ...withoutSha3AndX25519(crypto) }
})

const openssl = await vi.importActual('node:crypto')

test('without SHA-3, a password gives the same key', async () => {
  const [password, salt] = [Buffer.from('password'), Buffer.alloc(16, 7)]
  const expected = new Uint8Array(openssl.pbkdf2Sync(password, salt, 10, 32, 'sha3-256'))
  expect(await ciphers.pbkdf2(password, salt, 10)).toEqual(expected)
})

test('without X25519, two keys agree on the same secret', () => {
  const other = openssl.generateKeyPairSync('x25519')
  const own = ciphers.exchanger(new Uint8Array(32).fill(3))
  const key = { kty: 'OKP', crv: 'X25519', x: Buffer.from(own.publicKey).toString('base64url') }
  const publicKey = openssl.createPublicKey({ key, format: 'jwk' })
  const expected = new Uint8Array(openssl.diffieHellman({ privateKey: other.privateKey, publicKey }))
  expect(own.agree(Buffer.from(other.publicKey.export({ format: 'jwk' }).x, 'base64url'))).toEqual(expected)
})
