import { backend } from '#crypto'
import { mistake } from '../../base/errors.js'
import { onDemand } from '../../base/on-demand.js'
import { checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { systemRuntime } from '../../base/runtime.js'
import type { Binary } from '../../codec/bytes.js'
import { type IdentityId, KEY_BYTES, keyToId, type Signer } from '../backend.js'
import { deriveKey } from '../encryption/key-derivation.js'
import { checkPassword } from '../encryption/password-params.js'
import { readSecret, writeSecret } from './secret-text.js'

/** @internal */
export const loadPhrases = onDemand('recovery phrases', () => import('./recovery-phrase.js'))

/** The public half of an identity. */
export interface PublicIdentity {
  id: string
  publicKey: string
  type: 'plaitdb'
}

/** How an exported identity is protected. */
export interface SecretOptions {
  passphrase?: string
}

/** @internal */
export function passphraseOf(options: SecretOptions | undefined): string | undefined {
  const { passphrase } = checkKnownOptions('options', options, ['passphrase'])
  return passphrase === undefined ? undefined : checkPassword('passphrase', passphrase)
}

/** An Ed25519 key pair that signs entries. */
export class Identity {
  /** The public key as 64 hex digits. Access lists hold these. */
  readonly id: string
  /** The same string as `id`. */
  readonly publicKey: string
  readonly type = 'plaitdb'
  readonly #seed: Uint8Array
  readonly #signer: Signer

  private constructor(seed: Uint8Array) {
    this.#seed = seed
    this.#signer = backend.signer(seed)
    this.id = keyToId(this.#signer.publicKey)
    this.publicKey = this.id
  }

  /** Makes a new, random identity. */
  static async create(): Promise<Identity> {
    return new Identity(systemRuntime.randomBytes(KEY_BYTES))
  }

  /** Makes twelve random words for `fromPhrase`. Keep them offline. */
  static async createPhrase(): Promise<string> {
    return (await loadPhrases()).createPhrase(systemRuntime)
  }

  /** The identity that a BIP-39 recovery phrase stands for. */
  static async fromPhrase(words: string | readonly string[]): Promise<Identity> {
    return new Identity(await (await loadPhrases()).seedOfPhrase(words))
  }

  /** Restores an identity from the text that `export` gave. */
  static async import(secret: string, options?: SecretOptions): Promise<Identity> {
    if (typeof secret !== 'string') throw invalidArgument('secret', 'the string that export() gave', secret)
    const read = await readSecret(secret, passphraseOf(options))
    const identity = read && new Identity(read.seed)
    if (identity && identity.id === read.id) return identity
    throw mistake('This is not an exported identity, or part of it was changed or cut off')
  }

  /** @internal */
  static fromSeed(seed: Uint8Array): Identity {
    return new Identity(seed)
  }

  /** @internal */
  get signer(): Signer {
    return this.#signer
  }

  /** @internal A method, so that no inspector shows it. */
  revealSeed(): Uint8Array {
    return this.#seed
  }

  /** @internal A secret that only this identity can work out, and always the same. */
  derive(purpose: string, context: Binary): Uint8Array {
    return deriveKey(this.#seed, purpose, context)
  }

  /** The secret key as text. Whoever holds it, and its passphrase if it has one, can act as this identity. */
  async export(options?: SecretOptions): Promise<string> {
    return writeSecret({ seed: this.#seed, id: this.id }, passphraseOf(options))
  }

  /** The public half only. */
  toJSON(): PublicIdentity {
    return publicIdentity(keyToId(this.#signer.publicKey))
  }
}

/** @internal */
export function publicIdentity(id: IdentityId): PublicIdentity {
  return { id, publicKey: id, type: 'plaitdb' }
}
