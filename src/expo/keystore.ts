import { AFTER_FIRST_UNLOCK, getItem, setItem } from 'expo-secure-store'
import { describe, PlaitError } from '../base/errors.js'
import type { Keystore } from '../crypto/identity/keystore.js'
import { hasStores } from './storage.js'

/**
 * With iOS's default, an app that is woken while the phone is locked could not read its key. With `THIS_DEVICE_ONLY`, a
 * backup would bring the data to a new phone without the key that may write to it.
 */
const ACCESS = { keychainAccessible: AFTER_FIRST_UNLOCK }

function keyIsLost(name: string): PlaitError {
  const advice = 'Pass the `identity` option, or start anew under another name'
  return new PlaitError('DAMAGED', `The stores of ${describe(name)} are here, but their identity key is not. ${advice}`)
}

/** @internal Keeps the secrets of one name in iOS's keychain, or under a key of Android's keystore. */
export function secureKeystore(name: string): Keystore {
  const keyOf = (secretName: string): string => `plaitdb.${name}.${secretName}`
  return {
    // While the keychain is locked this throws, so a key that cannot be read is not taken for a missing one.
    get: async (secretName) => getItem(keyOf(secretName)) ?? undefined,

    async add(secretName, secret) {
      const isInUse = await hasStores(name)
      // Nothing is awaited from here on, so of two peers that start together, the second finds the first one's key.
      const stored = getItem(keyOf(secretName))
      if (stored !== null) return stored
      // A new identity would give each name another address, and the app would seem to have lost its data.
      if (isInUse) throw keyIsLost(name)
      setItem(keyOf(secretName), secret, ACCESS)
      return secret
    },

    replace: async (secretName, secret) => setItem(keyOf(secretName), secret, ACCESS),
  }
}
