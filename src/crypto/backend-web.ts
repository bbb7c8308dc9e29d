// WebCrypto signs and verifies where it has Ed25519, and noble does everything else. A page on plain http has no
// `crypto.subtle` at all.
import { remember } from '../base/collections.js'
import { LOCAL } from '../base/limits.js'
import { isPageHidden } from '../base/visibility.js'
import { concatBytes, fromBinary, fromHex, NO_BYTES } from '../codec/bytes.js'
import { type CryptoBackend, KEY_BYTES, PRIVATE_KEY_PREFIXES, type PublicKey, SIGNATURE_BYTES } from './backend.js'
import { backend as noble } from './backend-noble.js'
import { isSoundKey, mayHavePrimeOrder } from './strict-points.js'

const ED25519 = 'Ed25519'

/** The base point, which is the key for the secret scalar 1. */
const PROBE_KEY = '5866666666666666666666666666666666666666666666666666666666666666'
/** Its signatures of the empty message: a valid one, one whose R has mixed order, and one whose S is too large. */
const PROBES = [
  '58666666666666666666666666666666666666666666666666666666666666666a903b5a7e2425be930561a81a11ee345b2dd7f3249d4c1a64bbfcf5bc16ad06',
  '98519eadf35b995233b51b5cd23e9cc5a28b639b5a4af0ec903cb960d81b7819fd13cd52ad7f2d0665cf991059cd7a5d7b48c5cb5794f9ac3fbe47f7cf629001',
  '5866666666666666666666666666666666666666666666666666666666666666576431b7988737166aa2584bf90acd495b2dd7f3249d4c1a64bbfcf5bc16ad16',
]

const source = (bytes: Uint8Array): BufferSource => bytes as BufferSource

/** Browsers differ in the signatures that they accept, so one is used only if it gives PlaitDB's verdicts. */
async function givesOurVerdicts(subtle: SubtleCrypto): Promise<boolean> {
  const key = await subtle.importKey('raw', source(fromHex(PROBE_KEY)), ED25519, false, ['verify'])
  const verdicts = PROBES.map((probe) => subtle.verify(ED25519, key, source(fromHex(probe)), source(NO_BYTES)))
  return (await Promise.all(verdicts)).join() === 'true,false,false'
}

export function webBackend(given: SubtleCrypto | undefined): CryptoBackend {
  const keys = new Map<PublicKey, Promise<CryptoKey>>()
  let probed: Promise<SubtleCrypto | undefined> | undefined
  const native = (): Promise<SubtleCrypto | undefined> => {
    probed ??= given
      ? givesOurVerdicts(given).then(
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
      if (publicKey.length !== KEY_BYTES || signature.length !== SIGNATURE_BYTES) return false
      if (!mayHavePrimeOrder(signature.subarray(0, KEY_BYTES)) || !isSoundKey(publicKey)) return false
      const key =
        keys.get(publicKey) ?? subtle.importKey('raw', source(fromBinary(publicKey)), ED25519, false, ['verify'])
      remember(keys, publicKey, key, LOCAL.importedKeys)
      return subtle.verify(ED25519, await key, source(signature), source(message))
    },
  }
}

export const backend: CryptoBackend = webBackend(globalThis.crypto?.subtle)
