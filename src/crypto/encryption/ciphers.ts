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
