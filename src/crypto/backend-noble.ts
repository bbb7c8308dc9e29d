import { gcm } from '@noble/ciphers/aes.js'
import { x25519 } from '@noble/curves/ed25519.js'
import * as ed25519 from '@noble/ed25519'
import { pbkdf2Async } from '@noble/hashes/pbkdf2.js'
import { sha256, sha512 } from '@noble/hashes/sha2.js'
import { sha3_256 } from '@noble/hashes/sha3.js'
import { fromBinary, toBinary } from '../codec/bytes.js'
import { type CryptoBackend, KEY_BYTES, SIGNATURE_BYTES } from './backend.js'
import { hasPrimeOrder, isSoundKey } from './strict-points.js'

/** noble takes its hash from a global setting. It is set on use, so that importing this file has no effect. */
function curve(): typeof ed25519 {
  ed25519.hashes.sha512 ??= sha512
  return ed25519
}

export const backend: CryptoBackend = {
  sha256: (bytes) => toBinary(sha256(bytes)),

  signer: (seed) => ({
    publicKey: toBinary(curve().getPublicKey(seed)),
    sign: async (message) => curve().sign(message, seed),
  }),

  async verify(publicKey, message, signature) {
    if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false
    if (!isSoundKey(publicKey) || !hasPrimeOrder(signature.subarray(0, KEY_BYTES))) return false
    return curve().verify(signature, message, fromBinary(publicKey), { zip215: false })
  },

  exchanger: (secret) => ({
    publicKey: x25519.getPublicKey(secret),
    agree: (other) => x25519.getSharedSecret(secret, other),
  }),

  encrypt: (key, nonce, plain, bound) => [gcm(key, nonce, bound).encrypt(plain)],

  decrypt: (key, nonce, encrypted, bound) => gcm(key, nonce, bound).decrypt(encrypted),

  pbkdf2: (password, salt, iterations) => pbkdf2Async(sha3_256, password, salt, { c: iterations, dkLen: KEY_BYTES }),
}
