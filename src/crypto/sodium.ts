// libsodium signs and verifies in half of OpenSSL's time. It is optional, since its package has no binary for some
// platforms, and it is used only if it follows the rule in strict-points.ts.
import { createRequire } from 'node:module'
import { fromHex, NO_BYTES } from '../codec/bytes.js'
import { PROBE_KEY, PROBE_VERDICTS, PROBES } from './strict-points.js'

export interface Sodium {
  crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void
  crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void
  crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean
  crypto_core_ed25519_is_valid_point(point: Uint8Array): boolean
}

/** The base point plus a point of order 8, 4 and 2. Some versions of libsodium take the last for one of prime order. */
const MIXED_POINTS = [
  '98519eadf35b995233b51b5cd23e9cc5a28b639b5a4af0ec903cb960d81b7819',
  '9bad33f580df7ecc49df5342bac8145d5bedc40f573d1b067f3c4ce449689a15',
  '9599999999999999999999999999999999999999999999999999999999999999',
]

export function loadSodium(): Sodium | undefined {
  try {
    const sodium: Sodium = createRequire(import.meta.url)('sodium-native')
    const verdicts = PROBES.map((probe) =>
      sodium.crypto_sign_verify_detached(fromHex(probe), NO_BYTES, fromHex(PROBE_KEY)),
    )
    const isLenient = MIXED_POINTS.some((point) => sodium.crypto_core_ed25519_is_valid_point(fromHex(point)))
    return verdicts.join() === PROBE_VERDICTS && !isLenient ? sodium : undefined
  } catch {
    return undefined
  }
}
