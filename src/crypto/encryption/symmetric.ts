import { ciphers } from '#ciphers'
import type { Runtime } from '../../base/runtime.js'
import { concatBytes } from '../../codec/bytes.js'
import { encodeText } from '../../codec/utf8.js'
import { SEAL_BYTES, SEAL_NONCE_BYTES } from './key-derivation.js'
import type { KdfParams } from './password-params.js'

/** A random nonce, then AES-256-GCM of `plain`. It opens only with the same `bound` bytes. */
export function seal(runtime: Runtime, key: Uint8Array, plain: Uint8Array, bound: Uint8Array): Uint8Array {
  const nonce = runtime.randomBytes(SEAL_NONCE_BYTES)
  return concatBytes([nonce, ...ciphers.encrypt(key, nonce, plain, bound)])
}

/** Gives nothing for the wrong key or changed bytes. */
export function unseal(key: Uint8Array, sealed: Uint8Array, bound: Uint8Array): Uint8Array | undefined {
  if (sealed.length < SEAL_BYTES) return undefined
  try {
    return ciphers.decrypt(key, sealed.subarray(0, SEAL_NONCE_BYTES), sealed.subarray(SEAL_NONCE_BYTES), bound)
  } catch {
    return undefined
  }
}

/** Keyboards differ in how they compose accents, so the text is normalized first. */
export function stretch(password: string, { salt, iterations }: KdfParams): Promise<Uint8Array> {
  return ciphers.pbkdf2(encodeText(password.normalize('NFKC')), salt, iterations)
}
