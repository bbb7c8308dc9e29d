import { IndexedDbKeystore } from '../storage/indexeddb/keystore.js'
import { IndexedDbStorage } from '../storage/indexeddb/storage.js'
import { browserTransport } from '../transport/browser-sockets.js'
import type { Platform } from './platform.js'

/** A directory is the name of an IndexedDB database. */
export const platform: Platform = {
  locate: (directory) => directory.replace(/^(?:\.\/)+(?=.)/, ''),
  openStorage: (directory) => IndexedDbStorage.open(directory),
  keystore: (directory) => new IndexedDbKeystore(directory),
  transport: browserTransport,
}
