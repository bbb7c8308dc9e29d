import { resolve } from 'node:path'
import { fileKeystore } from '../storage/files.js'
import { LevelStorage } from '../storage/level-storage.js'
import { nodeTransport } from '../transport/node-sockets.js'

/** What a peer uses unless it is given something else. */
export const platform = {
  /** One name for each place, whatever the working directory is later. */
  locate: (directory: string): string => resolve(directory),
  openStorage: (directory: string) => LevelStorage.open(directory),
  keystore: fileKeystore,
  transport: nodeTransport,
}
