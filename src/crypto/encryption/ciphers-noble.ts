import { gcm } from '@noble/ciphers/aes.js'
import { x25519 } from '@noble/curves/ed25519.js'
import { pbkdf2Async } from '@noble/hashes/pbkdf2.js'
import { sha3_256 } from '@noble/hashes/sha3.js'
import { type Ciphers, KEY_BYTES } from '../backend.js'

// Node's ciphers fall back on these two. They are exports of their own, so that its bundle leaves AES out.
export const exchanger: Ciphers['exchanger'] = (secret) => ({
  publicKey: x25519.getPublicKey(secret),
  agree: (other) => x25519.getSharedSecret(secret, other),
})

export const pbkdf2: Ciphers['pbkdf2'] = (password, salt, iterations) =>
  pbkdf2Async(sha3_256, password, salt, { c: iterations, dkLen: KEY_BYTES })

export const ciphers: Ciphers = {
  exchanger,
  encrypt: (key, nonce, plain, bound) => [gcm(key, nonce, bound).encrypt(plain)],
  decrypt: (key, nonce, encrypted, bound) => gcm(key, nonce, bound).decrypt(encrypted),
  pbkdf2,
}
