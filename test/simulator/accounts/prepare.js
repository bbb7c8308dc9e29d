// Makes a process fit for worlds of accounts.
import { createHash } from 'node:crypto'
import { loadDatabase } from '../../../dist/accounts/workspace.js'
import { loadSodium } from '../../../dist/crypto/backend-node.js'
import { ciphers } from '../../../dist/crypto/encryption/ciphers-node.js'
import { Identity, loadPhrases } from '../../../dist/crypto/identity/identity.js'
import { loadRoster } from '../../../dist/log/validation/load-roster.js'

// Code that loads on demand would take real time.
await Promise.all([loadRoster(), loadPhrases(), loadDatabase()])

// Each link and each wrap has a fresh key. libsodium gives the same bytes for those as OpenSSL, in a tenth of the time.
const sodium = loadSodium()
if (sodium) {
  const product = (multiply, ...operands) => {
    const point = new Uint8Array(32)
    multiply(point, ...operands)
    return point
  }
  ciphers.exchanger = (secret) => ({
    publicKey: product(sodium.crypto_scalarmult_base, secret),
    agree: (other) => product(sodium.crypto_scalarmult, secret, other),
  })
}

// Stretching a phrase is slow by design, and takes real time.
Identity.fromPhrase = async (words) => Identity.fromSeed(new Uint8Array(createHash('sha256').update(words).digest()))
