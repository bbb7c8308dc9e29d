import { IndexedDbKeystore } from '../storage/indexeddb/keystore.js'
import { IndexedDbStorage } from '../storage/indexeddb/storage.js'
import { lazyTransport } from '../transport/transport.js'
import type { Platform } from './platform.js'

const NETWORK_EVENTS = ['online', 'offline']

function watchNetwork(callback: (isOnline: boolean) => void): () => void {
  const changed = ({ type }: Event): void => callback(type === 'online')
  for (const type of NETWORK_EVENTS) globalThis.addEventListener?.(type, changed)
  return () => {
    for (const type of NETWORK_EVENTS) globalThis.removeEventListener?.(type, changed)
  }
}

const sockets = lazyTransport(
  () => import('../transport/browser-sockets.js'),
  ({ browserTransport }) => browserTransport,
)

/** A directory is the name of an IndexedDB database. */
export const platform: Platform = {
  locate: (directory) => directory.replace(/^(?:\.\/)+(?=.)/, ''),
  openStorage: (directory) => IndexedDbStorage.open(directory),
  keystore: (directory) => new IndexedDbKeystore(directory),
  transport: { ...sockets, watchNetwork },
}
