import { createCipheriv, createDecipheriv, diffieHellman, pbkdf2 } from 'node:crypto'
import { promisify } from 'node:util'
import { plainBytes } from '../../codec/bytes.js'
import { type Ciphers, KEY_BYTES, TAG_BYTES } from '../backend.js'
import { importPrivate, importPublic } from '../node-keys.js'

export const ciphers: Ciphers = {
  exchanger(secret) {
    const { key: privateKey, publicKey } = importPrivate('X25519', secret)
    return {
      publicKey: new Uint8Array(publicKey),
      agree: (other) =>
        plainBytes(diffieHellman({ privateKey, publicKey: importPublic('X25519', Buffer.from(other)) })),
    }
  },

  encrypt(key, nonce, plain, bound) {
    const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(bound)
    return [cipher.update(plain), cipher.final(), cipher.getAuthTag()]
  },

  decrypt(key, nonce, encrypted, bound) {
    const decipher = createDecipheriv('aes-256-gcm', key, nonce, { authTagLength: TAG_BYTES })
    decipher.setAAD(bound).setAuthTag(encrypted.subarray(-TAG_BYTES))
    const plain = decipher.update(encrypted.subarray(0, -TAG_BYTES))
    decipher.final()
    return plainBytes(plain)
  },

  pbkdf2: async (password, salt, iterations) =>
    plainBytes(await promisify(pbkdf2)(password, salt, iterations, KEY_BYTES, 'sha3-256')),
}
