import type { Binary } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'

/** An Ed25519 public key. */
export type PublicKey = Binary

export const KEY_BYTES = 32
export const SIGNATURE_BYTES = 64
export const TAG_BYTES = 16

export interface Signer {
  readonly publicKey: PublicKey
  sign(message: Uint8Array): Promise<Uint8Array>
}

/** An X25519 key pair. */
export interface Exchanger {
  readonly publicKey: Uint8Array
  /** The shared secret. Throws for a point of small order. */
  agree(publicKey: Uint8Array): Uint8Array
}

/** The primitives that differ by platform. `package.json` picks one under the name `#crypto`. */
export interface CryptoBackend {
  sha256(bytes: Uint8Array): Hash
  signer(seed: Uint8Array): Signer
  /** Gives the verdict of the rule in `strict-points.ts`, on every backend. */
  verify(publicKey: PublicKey, message: Uint8Array, signature: Uint8Array): Promise<boolean>
  exchanger(secret: Uint8Array): Exchanger
  /** AES-256-GCM: the ciphertext and then the tag, in pieces for the caller to join. */
  encrypt(key: Uint8Array, nonce: Uint8Array, plain: Uint8Array, bound: Uint8Array): Uint8Array[]
  /** Throws unless the tag fits. */
  decrypt(key: Uint8Array, nonce: Uint8Array, encrypted: Uint8Array, bound: Uint8Array): Uint8Array
  /** 32 bytes of PBKDF2-HMAC-SHA3-256. */
  pbkdf2(password: Uint8Array, salt: Uint8Array, iterations: number): Promise<Uint8Array>
}
