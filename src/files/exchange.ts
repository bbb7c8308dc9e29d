import { peerFilesOf } from '../peer/background/peer-files-of.js'
import type { StoresHost } from '../peer/background/stores-host.js'
import type { Replica } from '../stores/replica.js'
import { tooOldError } from './download.js'
import { whenListed } from './listed.js'
import type { OnProgress } from './types.js'
import { whenUploaded } from './uploaded.js'

/**
 * For a program that syncs once and ends. Resolves when the connected peers and this device have each other's lists, and
 * the keepers among them have this device's files. Gives how many files and removals are still unsent.
 */
export async function exchangeFiles({ peer, log, replication }: Replica, onProgress: OnProgress): Promise<number> {
  const files = peerFilesOf(peer as StoresHost).open(log, replication.replicator)
  const { replicator, stored } = files
  await whenListed(files, replication)
  await replicator?.changed.until(() => !replicator.channels.some(({ isPushing }) => isPushing))
  if (replicator?.channels.some((channel) => channel.peer?.isKeeper) || tooOldError(replication))
    await whenUploaded(files, replication, { onProgress })
  // A keeper may also be fetching files that others have put, and that it lacks.
  await replicator?.changed.until(() => !replicator.isBusy)
  return stored.list.totals.unsent
}
