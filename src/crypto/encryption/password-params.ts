import { mistake } from '../../base/errors.js'
import { FORMAT, LOCAL } from '../../base/limits.js'
import { invalidArgument } from '../../base/options/arguments.js'
import type { Runtime } from '../../base/runtime.js'
import { isWellFormed } from '../../codec/utf8.js'

export const KDF = 'pbkdf2-hmac-sha3-256'
export const SALT_BYTES = 16

/** How a password becomes a key. It is recorded beside whatever the key protects, so the cost can rise later. */
export interface KdfParams {
  readonly salt: Uint8Array
  readonly iterations: number
}

export function newKdfParams(runtime: Runtime): KdfParams {
  return { salt: runtime.randomBytes(SALT_BYTES), iterations: LOCAL.passwordIterations }
}

export function isAffordable(iterations: unknown): iterations is number {
  return Number.isInteger(iterations) && (iterations as number) > 0 && (iterations as number) <= FORMAT.iterations
}

/** No message shows the value, since it may be a secret of the wrong type. */
export function checkPassword(name: string, password: unknown): string {
  if (password === '') throw invalidArgument(name, 'a non-empty string', password)
  if (typeof password === 'string' && isWellFormed(password)) return password
  throw mistake(`${name} must be a well-formed string`)
}
