// Most unknown options only get a warning. But a caller who passes `encrypted: true` believes that the data is safe, so
// an option that bears on secrecy, signing, access or the result must stop the call. This file tells the two apart.
import { describe, mistake } from '../errors.js'
import { misspellingOf } from './spelling.js'
import { unknownOptions, warnOnce, warnUnknown } from './warnings.js'

const SECRECY = /crypt|cipher|secre|secur|priva|passw|passph|^public$|^keys?$/i
const SIGNING_OR_ACCESS =
  /identit|keystore|^sign(?!al)|access|^acl|permis|^auth(?!or$)|^(owner|admin|member|rule|(read|writ)(e|er|only)?)s?$/i
/** These ask for something by being false, and all others by being true or having a value. */
const OPT_OUT = /^(public|sync|rep\w+)$/i

/** What a call knows of its options. */
export interface OptionRules {
  known: readonly string[]
  /** Further names that must not be ignored. Their misspellings count too. */
  significant?: readonly string[]
  /** The data is encrypted anyway, so an option that only asks for encryption is satisfied. */
  isPrivate?: boolean
}

const isEmpty = (value: unknown): boolean => value === undefined || (Array.isArray(value) && value.length === 0)

export function isSameOption(left: unknown, right: unknown): boolean {
  if (left === right || (isEmpty(left) && isEmpty(right))) return true
  return Array.isArray(left) && JSON.stringify(left) === JSON.stringify(right)
}

/** The names of the unknown options that must not be ignored. */
export function significantOptions(options: unknown, { known, significant = [], isPrivate }: OptionRules): string[] {
  return unknownOptions(options, known).filter((name) => {
    const value = (options as Record<string, unknown>)[name]
    // OrbitDB's `Index` is a class. Anything else under such a name is some other option.
    if (isEmpty(value) || (/^index$/i.test(name) && typeof value !== 'function')) return false
    const asked = OPT_OUT.test(name) ? value === false : value
    if (SECRECY.test(name)) return asked && !(asked === true && isPrivate)
    return asked && (SIGNING_OR_ACCESS.test(name) || misspellingOf(name, significant))
  })
}

/** Gives the names of the unknown options that must not be ignored, and warns of the other unknown ones. */
export function unsupportedOptions(call: string, options: unknown, rules: OptionRules): string[] {
  const names = significantOptions(options, rules)
  warnUnknown(call, options, [...rules.known, ...names])
  return names
}

/** Throws for the first of these unsupported options, if there is any. */
export function refuseUnsupported(call: string, [name]: readonly string[]): void {
  if (name === undefined) return
  const hint = SECRECY.test(name) ? '. A store is encrypted by `private: true`, and an identity by `passphrase`' : ''
  throw mistake(`${call} cannot honour the option ${describe(name)}${hint}`)
}

/** Warns instead of throwing, for data that exists and must go on opening. `truth` says how things really stand. */
export function warnUnsupported(names: readonly string[], truth: string): void {
  for (const name of names) warnOnce(`!${name}`, `The option ${describe(name)} has no effect. ${truth}`)
}
