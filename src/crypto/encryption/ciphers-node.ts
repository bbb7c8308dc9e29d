// Electron has Node's API on BoringSSL, which lacks SHA-3, and in some versions X25519. So each of the two is tried when
// it is first needed, and JavaScript takes over if it fails.

import { createCipheriv, createDecipheriv, diffieHellman, pbkdf2, pbkdf2Sync } from 'node:crypto'
import { promisify } from 'node:util'
import { plainBytes } from '../../codec/bytes.js'
import { type Ciphers, type Exchanger, KEY_BYTES, TAG_BYTES } from '../backend.js'
import { importPrivate, importPublic } from '../node-keys.js'
import * as noble from './ciphers-noble.js'

function exchanger(secret: Uint8Array): Exchanger {
  const { key: privateKey, publicKey } = importPrivate('X25519', secret)
  return {
    publicKey: new Uint8Array(publicKey),
    agree: (other) => plainBytes(diffieHellman({ privateKey, publicKey: importPublic('X25519', Buffer.from(other)) })),
  }
}

function succeeds(attempt: () => unknown): boolean {
  try {
    attempt()
    return true
  } catch {
    return false
  }
}

let hasX25519: boolean | undefined
let hasSha3: boolean | undefined

export const ciphers: Ciphers = {
  exchanger(secret) {
    hasX25519 ??= succeeds(() => {
      const trial = exchanger(new Uint8Array(KEY_BYTES).fill(1))
      trial.agree(trial.publicKey)
    })
    return hasX25519 ? exchanger(secret) : noble.exchanger(secret)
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

  async pbkdf2(password, salt, iterations) {
    hasSha3 ??= succeeds(() => pbkdf2Sync('trial', 'trial', 1, KEY_BYTES, 'sha3-256'))
    if (!hasSha3) return noble.pbkdf2(password, salt, iterations)
    return plainBytes(await promisify(pbkdf2)(password, salt, iterations, KEY_BYTES, 'sha3-256'))
  },
}
