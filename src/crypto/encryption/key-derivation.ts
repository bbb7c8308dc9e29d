// Keyed hashes: deriving one key from another, and authenticating a message with a key.
import { backend } from '#crypto'
import { asBinary, type Binary, concatBytes, fromBinary, NO_BINARY } from '../../codec/bytes.js'
import { KEY_BYTES, TAG_BYTES } from '../backend.js'

export const SEAL_NONCE_BYTES = 12

/** How much longer sealed bytes are. */
export const SEAL_BYTES = SEAL_NONCE_BYTES + TAG_BYTES

/** Marks bytes with what they are for, so that they cannot stand in for anything else. */
export function tagged(purpose: string, context: Binary = NO_BINARY): Uint8Array {
  return fromBinary(asBinary(`plaitdb/${purpose}/1\x00${context}`))
}

/** A key for one purpose, by HKDF-SHA-256 with no salt (RFC 5869). A key is as long as one hash, so it is the first block. */
export function deriveKey(secret: Uint8Array, purpose: string, context?: Binary): Uint8Array {
  const extracted = authenticate(new Uint8Array(KEY_BYTES), secret)
  return authenticate(extracted, concatBytes([tagged(purpose, context), Uint8Array.of(1)]))
}

export function authenticate(key: Uint8Array, message: Uint8Array): Uint8Array {
  return backend.hmac(key, message)
}
