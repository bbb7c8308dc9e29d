import { AppState } from 'react-native'
import { PlaitError } from '../base/errors.js'
import { invalidArgument } from '../base/options/arguments.js'
import type { Platform } from '../peer/platform.js'
import { browserTransport } from '../transport/browser-sockets.js'
import { secureKeystore } from './keystore.js'
import { openStorage } from './storage.js'

/** A name goes into a file's name and a keychain's key, and expo-secure-store allows only these characters. */
const NAME = /^[\w.-]{1,100}$/

/** @internal */
export function checkName(option: string, name: unknown): string {
  if (typeof name === 'string' && NAME.test(name)) return name
  throw invalidArgument(option, 'up to 100 letters, digits, dots, hyphens and underscores', name)
}

/** @internal A directory is a name for one database file and one key. */
export const platform: Platform = {
  locate: (directory) => checkName('directory', directory.replace(/^(?:\.\/)+/, '')),
  openStorage,
  keystore: secureKeystore,
  transport: {
    dial: browserTransport.dial,

    async listen() {
      throw new PlaitError('UNSUPPORTED', 'React Native cannot accept connections. Connect both devices to a relay')
    },

    // A phone cuts the sockets of an app in the background. On its return, the peer dials without waiting for a retry.
    watchNetwork(callback) {
      const subscription = AppState.addEventListener('change', (state) => state === 'active' && callback(true))
      return () => subscription.remove()
    },
  },
}
