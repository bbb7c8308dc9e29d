import { hasCode, PlaitError, toPlaitError } from '../../base/errors.js'
import { Identity } from './identity.js'
import { isLocked } from './secret-text.js'

/** Where a peer keeps its secret key. Give your own to use a system keychain. */
export interface Keystore {
  /** The secret stored under `name`, if any. */
  get(name: string): Promise<string | undefined>
  /** Stores `secret` unless `name` already has one, and resolves to the one that is stored. */
  add(name: string, secret: string): Promise<string>
  /** Replaces a secret, whole or not at all. It is needed only to set or change a passphrase. */
  replace?(name: string, secret: string): Promise<void>
}

/** The keystore of a platform, which belongs to one peer. */
export interface OwnKeystore extends Keystore {
  /**
   * For a keystore that can be cleared under a running peer: stores its secret again if need be, and rejects if another
   * has taken its place. Gives nothing to wait for while the secret is known to be there.
   */
  keepStored?(): Promise<void> | undefined
  /** Emits `DAMAGED` soon, if the secret was made in place of one that is lost. */
  reportLoss?(events: { emit(name: 'error', error: PlaitError): boolean }): void
  close?(): Promise<void>
}

const IDENTITY = 'identity'

async function using<T>(action: () => Promise<T>): Promise<T> {
  try {
    return await action()
  } catch (error) {
    throw toPlaitError(error, 'STORAGE_FAILED', 'Cannot use the keystore')
  }
}

/** @internal The keystore's identity, made on first use. A damaged key is never replaced: stores may depend on it. */
export async function loadIdentity(keystore: Keystore, passphrase: string | undefined): Promise<Identity> {
  const create = async (): Promise<string> => (await Identity.create()).export({ passphrase })
  const secret = await using(async () => (await keystore.get(IDENTITY)) ?? keystore.add(IDENTITY, await create()))
  const identity = await Identity.import(secret, { passphrase }).catch((cause: unknown) => {
    if (!hasCode(cause, 'INVALID_ARGUMENT')) throw cause
    const message = 'The stored identity key is damaged. Restore it from a backup, or pass the `identity` option'
    throw new PlaitError('DAMAGED', message, { cause })
  })
  if (passphrase !== undefined && !isLocked(secret)) await relock(keystore, identity, passphrase)
  return identity
}

/** @internal Stores the keystore's own identity again, under another passphrase or none. */
export async function relock(keystore: Keystore, identity: Identity, passphrase: string | undefined): Promise<void> {
  if (!keystore.replace) {
    throw new PlaitError('UNSUPPORTED', 'This keystore has no `replace` method, so its passphrase cannot change')
  }
  await using(async () => keystore.replace?.(IDENTITY, await identity.export({ passphrase })))
}
