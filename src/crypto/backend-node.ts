import { hash, type KeyObject, sign, verify } from 'node:crypto'
import { remember } from '../base/collections.js'
import { LOCAL } from '../base/limits.js'
import { plainBytes } from '../codec/bytes.js'
import { type CryptoBackend, KEY_BYTES, type PublicKey, SIGNATURE_BYTES } from './backend.js'
import { importPrivate, importPublic } from './node-keys.js'
import { isSoundKey, mayHavePrimeOrder } from './strict-points.js'

const keyObjects = new Map<PublicKey, KeyObject>()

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
    const { key, publicKey } = importPrivate('Ed25519', seed)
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
}
