// Each file has a random key of its own, so a chunk's number can be its nonce. The hashes above the chunks already fix
// their order and their count.
import { ciphers } from '#ciphers'
import { ByteWriter, concatBytes, NO_BYTES } from '../codec/bytes.js'
import { SEAL_NONCE_BYTES } from '../crypto/encryption/key-derivation.js'
import { forged } from './reference.js'

const nonceOf = (chunk: number): Uint8Array => new ByteWriter().uint(chunk, SEAL_NONCE_BYTES).view()

export function encryptChunk(key: Uint8Array, chunk: number, plain: Uint8Array): Uint8Array {
  return concatBytes(ciphers.encrypt(key, nonceOf(chunk), plain, NO_BYTES))
}

/** The chunk's hash has been checked, so a failure lies with the key. */
export function decryptChunk(key: Uint8Array, chunk: number, encrypted: Uint8Array): Uint8Array {
  try {
    return ciphers.decrypt(key, nonceOf(chunk), encrypted, NO_BYTES)
  } catch {
    throw forged('key')
  }
}
