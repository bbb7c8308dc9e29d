import { backgroundOf } from './background.js'
import { PeerFiles } from './peer-files.js'
import type { StoresHost } from './stores-host.js'

/** For code that has loaded all that files need, and so can have them at once. */
export function peerFilesOf(stores: StoresHost): PeerFiles {
  const background = backgroundOf(stores)
  background.files ??= new PeerFiles(stores)
  return background.files
}
