import { resolve } from 'node:path'
import { fileKeystore } from '../storage/files/files.js'
import { LevelStorage } from '../storage/level/storage.js'
import { nodeTransport } from '../transport/node-sockets.js'
import type { Platform } from './platform.js'

export const platform: Platform = {
  locate: (directory) => resolve(directory),
  openStorage: (directory) => LevelStorage.open(directory),
  keystore: fileKeystore,
  transport: nodeTransport,
}
