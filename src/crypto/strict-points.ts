// Replicas would diverge if one accepted a signature that another refused, so every backend follows one rule. A
// signature (R, S) by key A is valid when A and R are canonical encodings of points of prime order, S is below that
// order, and [S]B = R + [k]A. Libraries differ only on points outside that set, where the equation with the cofactor
// (noble) and the one without (OpenSSL) can disagree.
import { Point } from '@noble/ed25519'
import { setBounded } from '../base/containers/maps-and-lists.js'
import { LOCAL } from '../base/limits.js'
import { fromBinary } from '../codec/bytes.js'
import { KEY_BYTES, type PublicKey, SIGNATURE_BYTES } from './backend.js'

/** The base point, which is the key for the secret scalar 1. */
export const PROBE_KEY = '5866666666666666666666666666666666666666666666666666666666666666'
/** Its signatures of the empty message: a valid one, one whose R has mixed order, and one whose S is too large. */
export const PROBES = [
  '58666666666666666666666666666666666666666666666666666666666666666a903b5a7e2425be930561a81a11ee345b2dd7f3249d4c1a64bbfcf5bc16ad06',
  '98519eadf35b995233b51b5cd23e9cc5a28b639b5a4af0ec903cb960d81b7819fd13cd52ad7f2d0665cf991059cd7a5d7b48c5cb5794f9ac3fbe47f7cf629001',
  '5866666666666666666666666666666666666666666666666666666666666666576431b7988737166aa2584bf90acd495b2dd7f3249d4c1a64bbfcf5bc16ad16',
]
export const PROBE_RESULTS = 'true,false,false'

export function hasPrimeOrder(encoded: Uint8Array): boolean {
  try {
    const point = Point.fromBytes(encoded, false)
    return !point.isSmallOrder() && point.isTorsionFree()
  } catch {
    return false
  }
}

const checkedKeys = new Map<PublicKey, boolean>()

/**
 * `hasPrimeOrder` for a key, or a faster `test` that agrees with it. The result is cached, because the test costs as
 * much as ten native signature checks.
 */
export function isValidPublicKey(publicKey: PublicKey, test = hasPrimeOrder): boolean {
  let isValid = checkedKeys.get(publicKey)
  if (isValid === undefined) {
    isValid = test(fromBinary(publicKey))
    setBounded(checkedKeys, publicKey, isValid, LOCAL.checkedKeys)
  }
  return isValid
}

/**
 * Checks the lengths, and makes the cheap test that R needs where the equation has no cofactor. With a valid A, [S]B -
 * [k]A has prime order or is the identity point. So it is enough to refuse each encoding of the identity as R: y is 1,
 * or one more than the prime.
 */
export function isWellFormedSignature(publicKey: PublicKey, signature: Uint8Array): boolean {
  const isY = (first: number, middle: number, last: number): boolean =>
    signature[0] === first &&
    (signature[31] & 0x7f) === last &&
    signature.subarray(1, 31).every((byte) => byte === middle)
  return (
    publicKey.length === KEY_BYTES && signature.length === SIGNATURE_BYTES && !isY(1, 0, 0) && !isY(0xee, 0xff, 0x7f)
  )
}
