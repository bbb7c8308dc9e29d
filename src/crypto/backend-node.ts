import { createPrivateKey, createPublicKey, hash, type KeyObject, sign, verify } from 'node:crypto'
import { remember } from '../base/collections.js'
import { plainBytes } from '../codec/bytes.js'
import { type CryptoBackend, KEY_BYTES, type PublicKey, SIGNATURE_BYTES } from './backend.js'
import { isIdentityPoint, isSoundKey } from './strict-points.js'

/** The DER of an Ed25519 private key (RFC 8410), up to its seed. */
const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex')
const CACHED_KEY_OBJECTS = 1024
const keyObjects = new Map<PublicKey, KeyObject>()

function keyObject(publicKey: PublicKey): KeyObject {
  let key = keyObjects.get(publicKey)
  if (!key) {
    const x = Buffer.from(publicKey, 'latin1').toString('base64url')
    key = createPublicKey({ key: { kty: 'OKP', crv: 'Ed25519', x }, format: 'jwk' })
    remember(keyObjects, publicKey, key, CACHED_KEY_OBJECTS)
  }
  return key
}

export const backend: CryptoBackend = {
  sha256: (bytes) => hash('sha256', bytes, 'binary'),

  signer(seed) {
    const key = createPrivateKey({ key: Buffer.concat([PKCS8_PREFIX, seed]), format: 'der', type: 'pkcs8' })
    const publicKey = createPublicKey(key).export({ format: 'der', type: 'spki' }).subarray(-KEY_BYTES)
    return { publicKey: publicKey.toString('latin1'), sign: async (message) => plainBytes(sign(null, message, key)) }
  },

  async verify(publicKey, message, signature) {
    if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false
    // OpenSSL compares R with the canonical bytes of [S]B - [k]A. With a sound A, that point has prime order or is
    // the identity, so R needs only this cheap test.
    if (isIdentityPoint(signature.subarray(0, KEY_BYTES))) return false
    const holds = await new Promise<boolean>((resolve) => {
      verify(null, message, keyObject(publicKey), signature, (error, result) => resolve(!error && result))
    })
    return holds && isSoundKey(publicKey)
  },
}
