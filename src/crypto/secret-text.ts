// An identity's secret as one line of text, plain or under a passphrase. Both forms hold the public key, which shows
// whether the seed is still the one that was exported.
import { PlaitError } from '../base/errors.js'
import { systemRuntime } from '../base/runtime.js'
import { binaryToHex, fromBinary, hexToBinary, toBinary } from '../codec/bytes.js'
import { isAffordable, KDF, newStretching, stretch } from './password.js'
import { seal, tagged, unseal } from './sealing.js'

export interface Secret {
  seed: Uint8Array
  id: string
}

const PLAIN = /^plaitdb-secret-1:([0-9a-f]{64}):([0-9a-f]{64})$/
const LOCKED = /^plaitdb-locked-1:pbkdf2-hmac-sha3-256:(\d{1,9}):([0-9a-f]{32}):([0-9a-f]{120}):([0-9a-f]{64})$/

const toHex = (bytes: Uint8Array): string => binaryToHex(toBinary(bytes))
const fromHex = (hex: string): Uint8Array => fromBinary(hexToBinary(hex))

export function isLocked(text: string): boolean {
  return LOCKED.test(text.trim())
}

export async function writeSecret({ seed, id }: Secret, passphrase: string | undefined): Promise<string> {
  if (passphrase === undefined) return `plaitdb-secret-1:${toHex(seed)}:${id}`
  const stretching = newStretching(systemRuntime)
  const sealed = seal(systemRuntime, await stretch(passphrase, stretching), seed, tagged('secret', id))
  return ['plaitdb-locked-1', KDF, stretching.iterations, toHex(stretching.salt), toHex(sealed), id].join(':')
}

/** Gives nothing for text in neither form. */
export async function readSecret(text: string, passphrase: string | undefined): Promise<Secret | undefined> {
  const plain = PLAIN.exec(text.trim())
  if (plain) return { seed: fromHex(plain[1]), id: plain[2] }
  const [, iterations, salt, sealed, id] = LOCKED.exec(text.trim()) ?? []
  if (!isAffordable(Number(iterations))) return undefined
  if (passphrase === undefined) {
    throw new PlaitError('WRONG_PASSWORD', 'This identity is locked. Pass its `passphrase`')
  }
  const key = await stretch(passphrase, { salt: fromHex(salt), iterations: Number(iterations) })
  const seed = unseal(key, fromHex(sealed), tagged('secret', id))
  if (!seed) throw new PlaitError('WRONG_PASSWORD', 'The passphrase does not unlock this identity')
  return { seed, id }
}
