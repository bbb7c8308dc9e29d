// An identity's secret under a passphrase.
import { PlaitError } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import { asBinary, fromHex, toHex } from '../../codec/bytes.js'
import { tagged } from '../encryption/key-derivation.js'
import { isAffordable, KDF, newKdfParams } from '../encryption/password-params.js'
import { seal, stretch, unseal } from '../encryption/symmetric.js'

export interface Secret {
  seed: Uint8Array
  id: string
}

const LOCKED = /^plaitdb-locked-1:pbkdf2-hmac-sha3-256:(\d{1,9}):([0-9a-f]{32}):([0-9a-f]{120}):([0-9a-f]{64})$/

export async function lock({ seed, id }: Secret, passphrase: string): Promise<string> {
  const kdfParams = newKdfParams(systemRuntime)
  const sealed = seal(systemRuntime, await stretch(passphrase, kdfParams), seed, tagged('secret', asBinary(id)))
  return ['plaitdb-locked-1', KDF, kdfParams.iterations, toHex(kdfParams.salt), toHex(sealed), id].join(':')
}

/** Gives nothing for text that is not of the form. */
export async function unlock(text: string, passphrase: string | undefined): Promise<Secret | undefined> {
  const [, iterations, salt, sealed, id] = LOCKED.exec(text) ?? []
  if (!isAffordable(Number(iterations))) return undefined
  if (passphrase === undefined) {
    throw new PlaitError('WRONG_PASSWORD', 'This identity is locked. Pass its `passphrase`')
  }
  const key = await stretch(passphrase, { salt: fromHex(salt), iterations: Number(iterations) })
  const seed = unseal(key, fromHex(sealed), tagged('secret', asBinary(id)))
  if (!seed) throw new PlaitError('WRONG_PASSWORD', 'The passphrase does not unlock this identity')
  return { seed, id }
}
