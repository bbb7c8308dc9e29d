// The one-verdict rule. A signature (R, S) by key A is valid when A and R are canonical encodings of points of
// prime order, S is below that order, and [S]B = R + [k]A. Libraries differ only on points outside that set,
// where the equation with the cofactor (noble) and the one without (OpenSSL) can disagree.
import { Point } from '@noble/ed25519'
import { remember } from '../base/collections.js'
import { LOCAL } from '../base/limits.js'
import { fromBinary } from '../codec/bytes.js'
import type { PublicKey } from './backend.js'

export function hasPrimeOrder(encoded: Uint8Array): boolean {
  try {
    const point = Point.fromBytes(encoded, false)
    return !point.isSmallOrder() && point.isTorsionFree()
  } catch {
    return false
  }
}

const verdicts = new Map<PublicKey, boolean>()

/** `hasPrimeOrder` for keys, remembered because it costs as much as ten native signature checks. */
export function isSoundKey(publicKey: PublicKey): boolean {
  let verdict = verdicts.get(publicKey)
  if (verdict === undefined) {
    verdict = hasPrimeOrder(fromBinary(publicKey))
    remember(verdicts, publicKey, verdict, LOCAL.checkedKeys)
  }
  return verdict
}

/**
 * The cheap test that R needs where the equation has no cofactor. With a sound A, [S]B - [k]A has prime order or is the
 * identity, so it is enough to refuse each encoding of that: y is 1, or one more than the prime.
 */
export function mayHavePrimeOrder(encoded: Uint8Array): boolean {
  const isY = (first: number, middle: number, last: number): boolean =>
    encoded[0] === first && (encoded[31] & 0x7f) === last && encoded.subarray(1, 31).every((byte) => byte === middle)
  return !isY(1, 0, 0) && !isY(0xee, 0xff, 0x7f)
}
