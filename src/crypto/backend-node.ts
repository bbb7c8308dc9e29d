import { hash, type KeyObject, sign, verify } from 'node:crypto'
import { setBounded } from '../base/containers/maps-and-lists.js'
import { LOCAL } from '../base/limits.js'
import { allocate, fromBinary, plainBytes } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { type CryptoBackend, KEY_BYTES, type PublicKey, SIGNATURE_BYTES, toPublicKey } from './backend.js'
import { importPrivate, importPublic } from './node-keys.js'
import { loadSodium, type Sodium } from './sodium.js'
import { isValidPublicKey, isWellFormed } from './strict-points.js'

const keyObjects = new Map<PublicKey, KeyObject>()

function keyObject(publicKey: PublicKey): KeyObject {
  let key = keyObjects.get(publicKey)
  if (!key) {
    key = importPublic('Ed25519', Buffer.from(publicKey, 'latin1'))
    setBounded(keyObjects, publicKey, key, LOCAL.importedKeys)
  }
  return key
}

export const opensslBackend: CryptoBackend = {
  sha256: (bytes) => hash('sha256', bytes, 'binary') as Hash,

  signer(seed) {
    const { key, publicKey } = importPrivate('Ed25519', seed)
    return { publicKey: toPublicKey(publicKey), sign: async (message) => plainBytes(sign(null, message, key)) }
  },

  async verify(publicKey, message, signature) {
    if (!isWellFormed(publicKey, signature)) return false
    const holds = await new Promise<boolean>((resolve) => {
      verify(null, message, keyObject(publicKey), signature, (error, result) => resolve(!error && result))
    })
    return holds && isValidPublicKey(publicKey)
  },
}

function sodiumBackend(sodium: Sodium): CryptoBackend {
  return {
    ...opensslBackend,
    signer(seed) {
      const [publicKey, secretKey] = [Buffer.alloc(KEY_BYTES), Buffer.alloc(2 * KEY_BYTES)]
      sodium.crypto_sign_seed_keypair(publicKey, secretKey, seed)
      return {
        publicKey: toPublicKey(publicKey),
        async sign(message) {
          const signature = allocate(SIGNATURE_BYTES)
          sodium.crypto_sign_detached(signature, message, secretKey)
          return signature
        },
      }
    },
    verify: async (publicKey, message, signature) =>
      isWellFormed(publicKey, signature) &&
      sodium.crypto_sign_verify_detached(signature, message, fromBinary(publicKey)) &&
      isValidPublicKey(publicKey, sodium.crypto_core_ed25519_is_valid_point),
  }
}

const sodium = loadSodium()

export const backend: CryptoBackend = sodium ? sodiumBackend(sodium) : opensslBackend
