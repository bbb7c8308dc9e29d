import * as ed25519 from '@noble/ed25519'
import { sha256, sha512 } from '@noble/hashes/sha2.js'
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
}
