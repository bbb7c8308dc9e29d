import { unlessEnded } from '../../base/async/unless-ended.js'
import { ignore, type PendingWaits, type WaitOptions } from '../../base/async/waiting.js'
import type { PlaitError } from '../../base/errors.js'
import { Download } from '../../files/download.js'
import { whenListed } from '../../files/listed.js'
import type { BlockSource } from '../../log/files/block-reader.js'
import type { StoredFile } from '../../log/files/stored-file.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { Log } from '../../log/log.js'
import { isLocalOnly } from '../../peer/background/closed-uploads.js'
import { peerFilesOf } from '../../peer/background/peer-files-of.js'
import type { PeerLogs } from '../../peer/peer-logs.js'
import type { Replica } from '../../stores/replica.js'
import { Replication } from '../../stores/replication.js'

/** The peers of a store, as a source of its files. */
export interface FilePeers {
  /** They end when the store closes or the peer stops. */
  readonly waits: PendingWaits
  takeLists(): Promise<void>
  /** It stores what it fetches only if `saves`. */
  sourceFor(file: StoredFile, saves: boolean): BlockSource
}

/** Works on the files of a log that `PeerLogs.withLog` has given, with no network. */
export function withFiles<T>(logs: PeerLogs, log: Log, work: (files: StoredFiles) => Promise<T>): Promise<T> {
  return peerFilesOf(logs.host).with(log, work)
}

/** The same with the store's peers, for which a closed store syncs meanwhile. */
export async function withFilePeers<T>(
  { logs, log, replica, waiting }: { logs: PeerLogs; log: Log; replica: Replica | undefined; waiting?: WaitOptions },
  work: (files: StoredFiles, peers: FilePeers) => Promise<T>,
): Promise<T> {
  const { runtime, waits } = logs.context
  const networkHandle = (await isLocalOnly(log.storage, log.manifest.cid)) ? undefined : logs.context.networkHandle
  const peerFiles = peerFilesOf(logs.host)
  const replication = replica?.replication ?? new Replication(log, runtime, networkHandle)
  replica?.checkOpen()
  if (!replica)
    replication.start({ joined: ignore, rejected: ignore, failed: ignore, changed: ignore, settle: async () => {} })
  const files = peerFiles.open(log, replication.replicator)
  const peers: FilePeers = {
    waits: files.waits,
    takeLists: () => whenListed(files, replication),
    sourceFor(file, saves) {
      const download = new Download(files, replication, file.id, waiting ?? {})
      const save: BlockSource['save'] = async (block, bytes) => (saves ? file.save(block, bytes) : undefined)
      return { fetch: (wanted) => download.fetch(wanted), save, stop: () => download.stop() }
    },
  }
  const working = files.track(work(files.stored, peers))
  // Nothing else would end the waits of a closed store, and a peer that stops waits for them.
  unlessEnded(waits, () => working.catch(ignore)).catch((stopped: PlaitError) => {
    files.waits.end(stopped)
    replication.interrupt(stopped)
  })
  try {
    return await working
  } finally {
    if (!replica) await replication.stop(0).then(() => peerFiles.closed(log))
  }
}
