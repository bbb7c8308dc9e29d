import { checkWaitOptions } from '../base/async/waiting.js'
import { describe, mistake } from '../base/errors.js'
import { onDemand } from '../base/on-demand.js'
import { checkDuration, checkFlag, checkOptions, refuseOption } from '../base/options/arguments.js'
import { refuseMisspelling } from '../base/options/spelling.js'
import { isSameOption, significantOptions, unsupportedOptions } from '../base/options/unsupported.js'
import { warnOnce } from '../base/options/warnings.js'
import { checkPassword } from '../crypto/encryption/password-params.js'
import { Identity } from '../crypto/identity/identity.js'
import type { Manifest } from '../log/format/manifest.js'
import type { StoreClass } from '../stores/store.js'
import type { OpenOptions } from './options.js'

export const loadIgnoredOptionStores = onDemand('these options', () => import('./ignored-option-stores.js'))

/** Under this key, a store's options list those that were meant for its peer, and that the peer does not have. */
export const UNMET_PEER_OPTIONS = Symbol()

/** Set for a store that is opened by its name. */
export const BY_NAME = Symbol()

export type StoreOptions = OpenOptions & { [UNMET_PEER_OPTIONS]?: readonly string[]; [BY_NAME]?: boolean }

/** These decide who can reach a store and what it holds, so their misspellings must not be ignored. */
const DECISIVE = ['write', 'replicate', 'localOnly', 'directory']
const KNOWN = [
  ...DECISIVE,
  ...'accessController meta private password overwrite create type timeout signal maxHistory keepHistoryMs'.split(' '),
]
/** Options that must not be ignored: those above, OrbitDB's `sortFn` and `Index`, and those of a peer or a database. */
const SIGNIFICANT = [...DECISIVE, ...'identity sortFn Index sync offline storage peers durability plugins'.split(' ')]
/** OrbitDB's own access controllers, whose lists of writers mean the same here. */
const CONTROLLER_TYPES: unknown[] = [undefined, 'ipfs', 'legacy-ipfs', 'orbitdb']

/** A copy, so that changing the object after the call changes nothing. */
export function checkStoreOptions(given: OpenOptions | undefined): StoreOptions {
  const options = { ...checkOptions('options', given) }
  checkWaitOptions(options)
  checkDuration('keepHistoryMs', options.keepHistoryMs, 0)
  refuseMisspelling('The options object', options, ['private', 'password', 'accessController'])
  refuseOption(options, 'passphrase', 'A store takes a `password`, and createInstance a `passphrase`')
  if (options.password !== undefined) checkPassword('password', options.password)
  if (!checkFlag('private', options.private, true) && options.password !== undefined) {
    throw mistake('Only a private store has a `password`, but `private` is false')
  }
  return options
}

/** The options that a type has declared, and those of the types that it extends. */
function optionNamesOf(type: StoreClass): readonly string[] {
  return type.optionNames ? [...type.optionNames, ...optionNamesOf(Object.getPrototypeOf(type))] : []
}

/** The options that must not be ignored, and that this store cannot honour. It warns of the other unknown ones. */
export function unsupportedStoreOptions(
  options: StoreOptions,
  type: StoreClass,
  { salt }: Manifest,
  peerOptions: object,
): string[] {
  // A program may give one object to its peer and to its stores.
  const met = Object.entries(peerOptions).filter(([name, value]) => isSameOption(value, Reflect.get(options, name)))
  // An identity of another library cannot sign here.
  const own = [...KNOWN, ...optionNamesOf(type), ...(options.identity instanceof Identity ? ['identity'] : [])]
  const known = [...own, ...met.map(([name]) => name)]
  const rules = { known, significant: SIGNIFICANT, isPrivate: salt !== undefined }
  const names = [...(options[UNMET_PEER_OPTIONS] ?? [])]
  if (!CONTROLLER_TYPES.includes((options.accessController as { type?: unknown } | undefined)?.type)) {
    names.push('accessController.type')
  }
  // A type that has not declared its options may read any of them, and at any time.
  if (!Object.hasOwn(type, 'optionNames')) {
    for (const name of significantOptions(options, rules)) {
      warnOnce(name, `The option ${describe(name)} has no effect, unless the store's custom type reads it`)
    }
    return names
  }
  return [...names, ...unsupportedOptions('A store', options, rules)]
}
