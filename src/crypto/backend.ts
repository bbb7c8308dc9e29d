import { type Binary, type Brand, type ByteReader, binaryToHex, toBinary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'

/** An Ed25519 public key. */
export type PublicKey = Binary & Brand<'PublicKey'>

/** A public key as 64 hex digits, which is how users name an identity. */
export type IdentityId = string & Brand<'IdentityId'>

export const KEY_BYTES = 32
export const SIGNATURE_BYTES = 64
export const TAG_BYTES = 16

export const toPublicKey = toBinary as (bytes: Uint8Array) => PublicKey
export const readPublicKey = (reader: ByteReader): PublicKey => reader.binary(KEY_BYTES) as PublicKey
export const keyToId = (key: PublicKey): IdentityId => binaryToHex(key) as IdentityId

/** The DER of a private key (RFC 8410), up to its 32 bytes, in hex. */
export const PRIVATE_KEY_PREFIXES = {
  Ed25519: '302e020100300506032b657004220420',
  X25519: '302e020100300506032b656e04220420',
}

export interface Signer {
  readonly publicKey: PublicKey
  sign(message: Uint8Array): Promise<Uint8Array>
}

/** The primitives that differ by platform. `package.json` picks one under the name `#crypto`. */
export interface CryptoBackend {
  sha256(bytes: Uint8Array): Hash
  /** HMAC-SHA-256. */
  hmac(key: Uint8Array, message: Uint8Array): Uint8Array
  signer(seed: Uint8Array): Signer
  /** Whether a signature is valid by the rule in `strict-points.ts`, which is the same on every backend. */
  verify(publicKey: PublicKey, message: Uint8Array, signature: Uint8Array): Promise<boolean>
  /** A faster `hasPrimeOrder`. */
  hasPrimeOrder?: (encoded: Uint8Array) => boolean
}

/** An X25519 key pair. */
export interface Exchanger {
  readonly publicKey: Uint8Array
  /** The shared secret. Throws for a point of small order. */
  agree(publicKey: Uint8Array): Uint8Array
}

/** The primitives that only secrets need. `package.json` picks a platform's under the name `#ciphers`. */
export interface Ciphers {
  exchanger(secret: Uint8Array): Exchanger
  /** AES-256-GCM: the ciphertext and then the tag, in pieces for the caller to join. */
  encrypt(key: Uint8Array, nonce: Uint8Array, plain: Uint8Array, bound: Uint8Array): Uint8Array[]
  /** Throws unless the tag fits. */
  decrypt(key: Uint8Array, nonce: Uint8Array, encrypted: Uint8Array, bound: Uint8Array): Uint8Array
  /** 32 bytes of PBKDF2-HMAC-SHA3-256. */
  pbkdf2(password: Uint8Array, salt: Uint8Array, iterations: number): Promise<Uint8Array>
}
