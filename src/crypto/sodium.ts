// libsodium signs and verifies in half of OpenSSL's time. It is optional, since its package has no binary for some
// platforms, and it is used only if it gives PlaitDB's verdicts.
import { createRequire } from 'node:module'
import { fromHex, NO_BYTES } from '../codec/bytes.js'
import { PROBE_KEY, PROBE_VERDICTS, PROBES } from './strict-points.js'

export interface Sodium {
  crypto_sign_seed_keypair(publicKey: Uint8Array, secretKey: Uint8Array, seed: Uint8Array): void
  crypto_sign_detached(signature: Uint8Array, message: Uint8Array, secretKey: Uint8Array): void
  crypto_sign_verify_detached(signature: Uint8Array, message: Uint8Array, publicKey: Uint8Array): boolean
}

export function loadSodium(): Sodium | undefined {
  try {
    const sodium: Sodium = createRequire(import.meta.url)('sodium-native')
    const verdicts = PROBES.map((probe) =>
      sodium.crypto_sign_verify_detached(fromHex(probe), NO_BYTES, fromHex(PROBE_KEY)),
    )
    return verdicts.join() === PROBE_VERDICTS ? sodium : undefined
  } catch {
    return undefined
  }
}
