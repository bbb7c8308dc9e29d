// libsodium signs and verifies in half of OpenSSL's time. It is optional, since its package has no binary for some
// platforms, and it is used only if it follows the rule in strict-points.ts.

import { createHmac, hash, type KeyObject, sign, verify } from 'node:crypto'
import { setBounded } from '../base/containers/maps-and-lists.js'
import { LOCAL } from '../base/limits.js'
import { loadNativePackage } from '../base/native-package.js'
import { allocate, fromBinary, fromHex, NO_BYTES, plainBytes } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { type CryptoBackend, KEY_BYTES, type PublicKey, SIGNATURE_BYTES, type Signer, toPublicKey } from './backend.js'
import { importPrivate, importPublic } from './node-keys.js'
import {
  hasPrimeOrder,
  isValidPublicKey,
  isWellFormedSignature,
  PROBE_KEY,
  PROBE_RESULTS,
  PROBES,
} from './strict-points.js'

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

  hmac: (key, message) => plainBytes(createHmac('sha256', key).update(message).digest()),

  signer(seed) {
    const { key, publicKey } = importPrivate('Ed25519', seed)
    return { publicKey: toPublicKey(publicKey), sign: async (message) => plainBytes(sign(null, message, key)) }
  },

  async verify(publicKey, message, signature) {
    if (!isWellFormedSignature(publicKey, signature)) return false
    const holds = await new Promise<boolean>((resolve) => {
      verify(null, message, keyObject(publicKey), signature, (error, result) => resolve(!error && result))
    }).catch((error: unknown) => {
      // Deno refuses even to import a key that is no point.
      if (isValidPublicKey(publicKey)) throw error
      return false
    })
    return holds && isValidPublicKey(publicKey)
  },
}

interface Sodium {
  crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void
  crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void
  crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean
  crypto_core_ed25519_is_valid_point(point: Uint8Array): boolean
}

/** The base point plus a point of order 8, 4 and 2. Some versions of libsodium take the last for one of prime order. */
const MIXED_POINTS = [
  '98519eadf35b995233b51b5cd23e9cc5a28b639b5a4af0ec903cb960d81b7819',
  '9bad33f580df7ecc49df5342bac8145d5bedc40f573d1b067f3c4ce449689a15',
  '9599999999999999999999999999999999999999999999999999999999999999',
]

export function loadSodium(): Sodium | undefined {
  try {
    const sodium = loadNativePackage<Sodium>('sodium-native')
    const results = PROBES.map((probe) =>
      sodium.crypto_sign_verify_detached(fromHex(probe), NO_BYTES, fromHex(PROBE_KEY)),
    )
    const isLenient = MIXED_POINTS.some((point) => sodium.crypto_core_ed25519_is_valid_point(fromHex(point)))
    return results.join() === PROBE_RESULTS && !isLenient ? sodium : undefined
  } catch {
    return undefined
  }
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
      isWellFormedSignature(publicKey, signature) &&
      sodium.crypto_sign_verify_detached(signature, message, fromBinary(publicKey)) &&
      isValidPublicKey(publicKey, sodium.crypto_core_ed25519_is_valid_point),
    hasPrimeOrder: sodium.crypto_core_ed25519_is_valid_point,
  }
}

let chosen: CryptoBackend | undefined

function fastest(): CryptoBackend {
  if (!chosen) {
    const sodium = loadSodium()
    chosen = sodium ? sodiumBackend(sodium) : opensslBackend
  }
  return chosen
}

/** Loads libsodium with the first signature, so that a program that only reads does not wait for it. */
export const backend: CryptoBackend = {
  sha256: opensslBackend.sha256,
  hmac: opensslBackend.hmac,
  signer(seed) {
    if (chosen) return chosen.signer(seed)
    let signer: Signer | undefined
    return {
      publicKey: opensslBackend.signer(seed).publicKey,
      sign(message) {
        signer ??= fastest().signer(seed)
        return signer.sign(message)
      },
    }
  },
  verify: (publicKey, message, signature) => fastest().verify(publicKey, message, signature),
  hasPrimeOrder: (encoded) => (fastest().hasPrimeOrder ?? hasPrimeOrder)(encoded),
}
