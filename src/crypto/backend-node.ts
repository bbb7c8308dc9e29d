import {
  createCipheriv,
  createDecipheriv,
  createPrivateKey,
  createPublicKey,
  diffieHellman,
  hash,
  type KeyObject,
  pbkdf2,
  sign,
  verify,
} from 'node:crypto'
import { promisify } from 'node:util'
import { remember } from '../base/collections.js'
import { LOCAL } from '../base/limits.js'
import { plainBytes } from '../codec/bytes.js'
import { type CryptoBackend, KEY_BYTES, type PublicKey, SIGNATURE_BYTES, TAG_BYTES } from './backend.js'
import { isSoundKey, mayHavePrimeOrder } from './strict-points.js'

/** The DER of a private key (RFC 8410), up to its 32 bytes. */
const ED25519_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex')
const X25519_PREFIX = Buffer.from('302e020100300506032b656e04220420', 'hex')
const keyObjects = new Map<PublicKey, KeyObject>()

function importPublic(crv: 'Ed25519' | 'X25519', bytes: Buffer): KeyObject {
  return createPublicKey({ key: { kty: 'OKP', crv, x: bytes.toString('base64url') }, format: 'jwk' })
}

function importPrivate(prefix: Buffer, secret: Uint8Array): { key: KeyObject; publicKey: Buffer } {
  const key = createPrivateKey({ key: Buffer.concat([prefix, secret]), format: 'der', type: 'pkcs8' })
  return { key, publicKey: Buffer.from(key.export({ format: 'jwk' }).x as string, 'base64url') }
}

function keyObject(publicKey: PublicKey): KeyObject {
  let key = keyObjects.get(publicKey)
  if (!key) {
    key = importPublic('Ed25519', Buffer.from(publicKey, 'latin1'))
    remember(keyObjects, publicKey, key, LOCAL.importedKeys)
  }
  return key
}

export const backend: CryptoBackend = {
  sha256: (bytes) => hash('sha256', bytes, 'binary'),

  signer(seed) {
    const { key, publicKey } = importPrivate(ED25519_PREFIX, seed)
    return { publicKey: publicKey.toString('latin1'), sign: async (message) => plainBytes(sign(null, message, key)) }
  },

  async verify(publicKey, message, signature) {
    if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false
    if (!mayHavePrimeOrder(signature.subarray(0, KEY_BYTES))) return false
    const holds = await new Promise<boolean>((resolve) => {
      verify(null, message, keyObject(publicKey), signature, (error, result) => resolve(!error && result))
    })
    return holds && isSoundKey(publicKey)
  },

  exchanger(secret) {
    const { key: privateKey, publicKey } = importPrivate(X25519_PREFIX, secret)
    return {
      publicKey: new Uint8Array(publicKey),
      agree: (other) =>
        plainBytes(diffieHellman({ privateKey, publicKey: importPublic('X25519', Buffer.from(other)) })),
    }
  },

  encrypt(key, nonce, plain, bound) {
    const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(bound)
    return [cipher.update(plain), cipher.final(), cipher.getAuthTag()]
  },

  decrypt(key, nonce, encrypted, bound) {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES })
    decipher.setAAD(bound).setAuthTag(encrypted.subarray(-TAG_BYTES))
    const plain = decipher.update(encrypted.subarray(0, -TAG_BYTES))
    decipher.final()
    return plainBytes(plain)
  },

  pbkdf2: async (password, salt, iterations) =>
    plainBytes(await promisify(pbkdf2)(password, salt, iterations, KEY_BYTES, 'sha3-256')),
}
