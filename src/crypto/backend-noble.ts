import { getPublicKey, hashes, sign, verify } from '@noble/ed25519'
import { hmac } from '@noble/hashes/hmac.js'
import { sha256, sha512 } from '@noble/hashes/sha2.js'
import { fromBinary } from '../codec/bytes.js'
import { toHash } from '../codec/cid.js'
import { type CryptoBackend, KEY_BYTES, SIGNATURE_BYTES, toPublicKey } from './backend.js'
import { hasPrimeOrder, isValidPublicKey } from './strict-points.js'

/** noble takes its hash from a global setting. It is set on use, so that importing this file has no effect. */
function withHash<T>(use: () => T): T {
  hashes.sha512 ??= sha512
  return use()
}

export const backend: CryptoBackend = {
  sha256: (bytes) => toHash(sha256(bytes)),

  hmac: (key, message) => hmac(sha256, key, message),

  signer: (seed) => ({
    publicKey: toPublicKey(withHash(() => getPublicKey(seed))),
    sign: async (message) => withHash(() => sign(message, seed)),
  }),

  async verify(publicKey, message, signature) {
    if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false
    if (!isValidPublicKey(publicKey) || !hasPrimeOrder(signature.subarray(0, KEY_BYTES))) return false
    return withHash(() => verify(signature, message, fromBinary(publicKey), { zip215: false }))
  },
}
