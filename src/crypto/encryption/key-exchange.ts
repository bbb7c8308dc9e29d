// X25519 between Ed25519 identities, so that one id both signs and receives keys.
import { ed25519 } from '@noble/curves/ed25519.js'
import { ciphers } from '#ciphers'
import { backend } from '#crypto'
import { setBounded } from '../../base/containers/maps-and-lists.js'
import { LOCAL } from '../../base/limits.js'
import { fromBinary } from '../../codec/bytes.js'
import type { Exchanger, PublicKey } from '../backend.js'
import type { Identity } from '../identity/identity.js'
import { isValidPublicKey } from '../strict-points.js'

const converted = new Map<PublicKey, Uint8Array>()
const exchangers = new WeakMap<Identity, Exchanger>()

/** Gives nothing for bytes that are nobody's key. */
export function exchangeKeyOf(publicKey: PublicKey): Uint8Array | undefined {
  let key = converted.get(publicKey)
  if (!key && isValidPublicKey(publicKey, backend.hasPrimeOrder)) {
    key = ed25519.utils.toMontgomery(fromBinary(publicKey))
    setBounded(converted, publicKey, key, LOCAL.checkedKeys)
  }
  return key
}

export function exchangerOf(identity: Identity): Exchanger {
  const exchanger =
    exchangers.get(identity) ?? ciphers.exchanger(ed25519.utils.toMontgomerySecret(identity.revealSeed()))
  exchangers.set(identity, exchanger)
  return exchanger
}
