import { backend } from '#crypto'
import { invalidArgument } from '../base/arguments.js'
import { PlaitError } from '../base/errors.js'
import { systemRuntime } from '../base/runtime.js'
import { binaryToHex, fromBinary, hexToBinary, toBinary } from '../codec/bytes.js'
import { KEY_BYTES, type Signer } from './backend.js'

/** The public half of an identity. */
export interface PublicIdentity {
  id: string
  publicKey: string
  type: 'plaitdb'
}

/** The seed, then the public key, which shows whether the seed is still the one that was exported. */
const EXPORTED = /^plaitdb-secret-1:([0-9a-f]{64}):([0-9a-f]{64})$/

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
    this.id = binaryToHex(this.#signer.publicKey)
    this.publicKey = this.id
  }

  /** Makes a new, random identity. */
  static async create(): Promise<Identity> {
    return new Identity(systemRuntime.randomBytes(KEY_BYTES))
  }

  /** Restores an identity from the text that `export` gave. */
  static async import(secret: string): Promise<Identity> {
    if (typeof secret !== 'string') throw invalidArgument('secret', 'the string that export() gave', secret)
    const [, seed, id] = EXPORTED.exec(secret.trim()) ?? []
    const identity = seed ? new Identity(fromBinary(hexToBinary(seed))) : undefined
    if (identity && identity.id === id) return identity
    throw new PlaitError('INVALID_ARGUMENT', 'This is not an exported identity, or part of it was changed or cut off')
  }

  /** @internal */
  static fromSeed(seed: Uint8Array): Identity {
    return new Identity(seed)
  }

  /** @internal */
  get signer(): Signer {
    return this.#signer
  }

  /** The secret key as text. Whoever holds it can write as this identity. */
  async export(): Promise<string> {
    return `plaitdb-secret-1:${binaryToHex(toBinary(this.#seed))}:${this.id}`
  }

  /** The public half only. */
  toJSON(): PublicIdentity {
    return publicIdentity(this.id)
  }
}

/** @internal */
export function publicIdentity(id: string): PublicIdentity {
  return { id, publicKey: id, type: 'plaitdb' }
}
