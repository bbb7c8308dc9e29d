// Each file has a random key of its own, so a chunk's number can be its nonce. The hashes above the chunks already fix
// their order and their count.
import { ciphers } from '#ciphers'
import { ByteWriter, concatBytes, NO_BYTES } from '../codec/bytes.js'
import { SEAL_NONCE_BYTES } from '../crypto/encryption/key-derivation.js'
import { forged } from './reference.js'

const nonceOf = (chunk: number): Uint8Array => new ByteWriter().uint(chunk, SEAL_NONCE_BYTES).view()

type Bytes = Uint8Array<ArrayBuffer>

export interface ChunkCipher {
  encrypt(chunk: number, plain: Uint8Array): Promise<Uint8Array>
  /** The chunk's hash has been checked, so a failure lies with the key. */
  decrypt(chunk: number, encrypted: Uint8Array): Promise<Uint8Array>
}

/** A page's `ciphers` are JavaScript, since entries need an answer at once. Chunks can wait for the browser's own. */
async function webCipher(key: Uint8Array): Promise<ChunkCipher> {
  const imported = await crypto.subtle.importKey('raw', key as Bytes, 'AES-GCM', false, ['encrypt', 'decrypt'])
  const method = (name: keyof ChunkCipher) => async (chunk: number, bytes: Uint8Array) =>
    new Uint8Array(
      await crypto.subtle[name]({ name: 'AES-GCM', iv: nonceOf(chunk) as Bytes }, imported, bytes as Bytes),
    )
  return { encrypt: method('encrypt'), decrypt: method('decrypt') }
}

const platformCipher = (key: Uint8Array): ChunkCipher => ({
  encrypt: async (chunk, plain) => concatBytes(ciphers.encrypt(key, nonceOf(chunk), plain, NO_BYTES)),
  decrypt: async (chunk, encrypted) => ciphers.decrypt(key, nonceOf(chunk), encrypted, NO_BYTES),
})

export async function cipherOf(key: Uint8Array): Promise<ChunkCipher> {
  const { encrypt, decrypt } = globalThis.isSecureContext && crypto.subtle ? await webCipher(key) : platformCipher(key)
  return {
    encrypt,
    decrypt: (chunk, encrypted) => decrypt(chunk, encrypted).catch(() => Promise.reject(forged('key'))),
  }
}
