// WebCrypto signs and verifies where it has Ed25519, and noble does everything else. A page on plain http has no
// `crypto.subtle` at all.

import { setBounded } from '../base/containers/maps-and-lists.js'
import { LOCAL } from '../base/limits.js'
import { isPageHidden } from '../base/runtime.js'
import { concatBytes, fromBinary, fromHex, NO_BYTES } from '../codec/bytes.js'
import { type CryptoBackend, PRIVATE_KEY_PREFIXES, type PublicKey } from './backend.js'
import { backend as noble } from './backend-noble.js'
import { isValidPublicKey, isWellFormedSignature, PROBE_KEY, PROBE_RESULTS, PROBES } from './strict-points.js'

const ED25519 = 'Ed25519'

const source = (bytes: Uint8Array): BufferSource => bytes as BufferSource

/** Browsers differ in the signatures that they accept, so WebCrypto is used only if it follows `strict-points.ts`. */
async function followsOurRule(subtle: SubtleCrypto): Promise<boolean> {
  const key = await subtle.importKey('raw', source(fromHex(PROBE_KEY)), ED25519, false, ['verify'])
  const results = PROBES.map((probe) => subtle.verify(ED25519, key, source(fromHex(probe)), source(NO_BYTES)))
  return (await Promise.all(results)).join() === PROBE_RESULTS
}

export function webBackend(given: SubtleCrypto | undefined): CryptoBackend {
  const keys = new Map<PublicKey, Promise<CryptoKey>>()
  let probed: Promise<SubtleCrypto | undefined> | undefined
  const native = (): Promise<SubtleCrypto | undefined> => {
    probed ??= given
      ? followsOurRule(given).then(
          (isFit) => (isFit ? given : undefined),
          () => undefined,
        )
      : Promise.resolve(undefined)
    return probed
  }
  return {
    ...noble,

    signer(seed) {
      const fallback = noble.signer(seed)
      const encoded = source(concatBytes([fromHex(PRIVATE_KEY_PREFIXES.Ed25519), seed]))
      let key: Promise<CryptoKey> | undefined
      return {
        publicKey: fallback.publicKey,
        async sign(message) {
          const subtle = isPageHidden() ? undefined : await native()
          if (!subtle) return fallback.sign(message)
          key ??= subtle.importKey('pkcs8', encoded, ED25519, false, ['sign'])
          return new Uint8Array(await subtle.sign(ED25519, await key, source(message)))
        },
      }
    },

    async verify(publicKey, message, signature) {
      const subtle = await native()
      if (!subtle) return noble.verify(publicKey, message, signature)
      if (!isWellFormedSignature(publicKey, signature) || !isValidPublicKey(publicKey)) return false
      const key =
        keys.get(publicKey) ?? subtle.importKey('raw', source(fromBinary(publicKey)), ED25519, false, ['verify'])
      setBounded(keys, publicKey, key, LOCAL.importedKeys)
      return subtle.verify(ED25519, await key, source(signature), source(message))
    },
  }
}

export const backend: CryptoBackend = webBackend(globalThis.crypto?.subtle)
