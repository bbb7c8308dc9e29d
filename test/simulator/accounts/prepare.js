import { createHash } from 'node:crypto'
import { loadDatabase } from '../../../dist/accounts/workspace.js'
import { ACCOUNTS } from '../../../dist/base/account-limits.js'
import { backend } from '../../../dist/crypto/backend-node.js'
import { ciphers } from '../../../dist/crypto/encryption/ciphers-node.js'
import { Identity, loadPhrases } from '../../../dist/crypto/identity/identity.js'
import { isValidPublicKey } from '../../../dist/crypto/strict-points.js'
import { loadRoster } from '../../../dist/log/validation/load-roster.js'

/** Each account, link and wrap has a fresh key. libsodium gives the same results for those in a tenth of the time. */
function switchToSodium(sodium) {
  const product = (multiply, ...operands) => {
    const point = new Uint8Array(32)
    multiply(point, ...operands)
    return point
  }
  ciphers.exchanger = (secret) => ({
    publicKey: product(sodium.crypto_scalarmult_base, secret),
    agree: (other) => product(sodium.crypto_scalarmult, secret, other),
  })
  const { signer } = backend
  backend.signer = (seed) => {
    const made = signer(seed)
    isValidPublicKey(made.publicKey, sodium.crypto_core_ed25519_is_valid_point)
    return made
  }
}

/** Makes a process fit for worlds of accounts. */
export async function prepare({ sodium, hasBreakages }) {
  // Code that loads on demand would take real time, and so would stretching a phrase.
  await Promise.all([loadRoster(), loadPhrases(), loadDatabase()])
  Identity.fromPhrase = async (words) => Identity.fromSeed(new Uint8Array(createHash('sha256').update(words).digest()))
  if (sodium) switchToSodium(sodium)
  // A statement that passed under a broken rule must be checked again when its seed runs without that.
  if (hasBreakages) ACCOUNTS.verifiedStatements = 1
}
