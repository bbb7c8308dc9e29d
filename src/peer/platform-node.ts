import { resolve } from 'node:path'
import { openDirectory } from '../storage/directory/host.js'
import { fileKeystore } from '../storage/files/keystore.js'
import { lazyTransport } from '../transport/transport.js'
import type { Platform } from './platform.js'

export const platform: Platform = {
  locate: (directory) => resolve(directory),
  openStorage: openDirectory,
  keystore: fileKeystore,
  transport: lazyTransport(
    () => import('../transport/node-sockets.js'),
    (sockets) => sockets.nodeTransport,
  ),
}
