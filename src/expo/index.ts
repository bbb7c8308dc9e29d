import './polyfills.js'
import { checkKnownOptions } from '../base/options/arguments.js'
import type { PeerOptions } from '../peer/options.js'
import { checkName, platform } from './platform.js'

/** The options of `expo`. */
export interface ExpoOptions {
  /** Each name has its own data and its own identity. The default is `plaitdb`. */
  name?: string
}

function optionsFor(options?: ExpoOptions): PeerOptions {
  const { name } = checkKnownOptions("expo's argument", options, ['name'])
  return name === undefined ? { platform } : { platform, directory: checkName('name', name) }
}

/**
 * Gives the options for `createInstance` in React Native: data in expo-sqlite, and the identity in expo-secure-store.
 * `{ ...expo }` is the same as `{ ...expo() }`.
 */
export const expo: (options?: ExpoOptions) => PeerOptions = Object.assign(optionsFor, optionsFor())
