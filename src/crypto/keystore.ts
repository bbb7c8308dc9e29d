import { PlaitError, toPlaitError } from '../base/errors.js'
import { Identity } from './identity.js'

/** Where a peer keeps its secret key. Give your own to use a system keychain. */
export interface Keystore {
  /** The secret stored under `name`, if any. */
  get(name: string): Promise<string | undefined>
  /** Stores `secret` unless `name` already has one, and resolves to the one that is stored. */
  add(name: string, secret: string): Promise<string>
}

const IDENTITY = 'identity'

/** The keystore's identity, made on first use. A damaged key is never replaced, since stores may depend on it. */
export async function loadIdentity(keystore: Keystore): Promise<Identity> {
  let secret: string
  try {
    secret = (await keystore.get(IDENTITY)) ?? (await keystore.add(IDENTITY, await (await Identity.create()).export()))
  } catch (error) {
    throw toPlaitError(error, 'STORAGE_FAILED', 'Cannot use the keystore')
  }
  return Identity.import(secret).catch((cause: unknown) => {
    const message = 'The stored identity key is damaged. Restore it from a backup, or pass the `identity` option'
    throw new PlaitError('DAMAGED', message, { cause })
  })
}
