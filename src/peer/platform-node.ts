import { resolve } from 'node:path'
import { onDemand } from '../base/on-demand.js'
import { openDirectory } from '../storage/directory/host.js'
import { fileKeystore } from '../storage/files/keystore.js'
import type { Transport } from '../transport/transport.js'
import type { Platform } from './platform.js'

/** HTTP, TLS and WebSockets take a while to load, and a program that stays offline needs none of them. */
const loadSockets = onDemand('WebSockets', () => import('../transport/node-sockets.js'))
let sockets: Transport

export const platform: Platform = {
  locate: (directory) => resolve(directory),
  openStorage: openDirectory,
  keystore: fileKeystore,
  transport: {
    async load() {
      sockets = (await loadSockets()).nodeTransport
    },
    dial: (url) => sockets.dial(url),
    listen: (options, accepted) => sockets.listen(options, accepted),
  },
}
