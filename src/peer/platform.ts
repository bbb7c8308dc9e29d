import type { OwnKeystore } from '../crypto/identity/keystore.js'
import type { DirectoryOptions, Storage } from '../storage/storage.js'
import type { Transport } from '../transport/transport.js'

/** What a peer uses unless it is given something else. `package.json` picks one under the name `#platform`. */
export interface Platform {
  /** One name for each place, however it is written. */
  locate(directory: string): string
  openStorage(directory: string, options?: DirectoryOptions): Promise<Storage>
  keystore(directory: string): OwnKeystore
  transport: Transport
}
