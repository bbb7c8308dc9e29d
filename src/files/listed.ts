import type { OpenFiles } from '../peer/background/open-files.js'
import type { Replication } from '../stores/replication.js'
import { caughtUp } from '../stores/wait-for-sync.js'

/** Waits for the entries and the file lists of the peers that are connected, for as long as they keep coming. */
export async function whenListed({ stored, replicator }: OpenFiles, replication: Replication): Promise<void> {
  await caughtUp(replication, { timeout: Infinity })
  await Promise.all(replicator?.channels.map((channel) => channel.pullList()) ?? [])
  await stored.list.refresh()
}
