import { createHash } from 'node:crypto'
import { Identity } from '../../dist/index.js'

/** The same few key pairs serve every seed, since making and vetting one is slow. */
export const PEOPLE = Array.from({ length: 10 }, (_, index) => {
  const seed = new Uint8Array(createHash('sha256').update(`person ${index}`).digest())
  const identity = Identity.fromSeed(seed)
  return { name: `p${index}`, seed, identity, id: identity.id, key: identity.signer.publicKey }
})

/** No store ever grants this one anything. */
export const OUTSIDER = PEOPLE.pop()
