// What a replica remembers of its own pruning. It is apart from the log's state, since it cannot be worked out from the
// records. Losing it only starts the grace periods again.
import { type CidText, type Hash, readHash } from '../../codec/cid.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'

export interface Grace {
  /** When the checkpoint began to stand here, by this replica's own clock. */
  readonly since: number
  readonly isPruned: boolean
}

/** By the hash of each standing checkpoint. */
export type PruningNote = Map<Hash, Grace>

export async function readPruningNote(storage: Storage, cid: CidText): Promise<PruningNote> {
  const bytes = await wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'pruning')))
  const reader = bytes && readChecked(bytes)
  return new Map(
    reader?.list('checkpoints', Infinity, () => [
      readHash(reader),
      { since: reader.varint(), isPruned: reader.byte() === 1 },
    ]),
  )
}

export function writePruningNote(storage: Storage, cid: CidText, note: PruningNote): Promise<void> {
  const bytes = withChecksum(64, (writer) =>
    writer.list([...note], ([hash, { since, isPruned }]) => writer.binary(hash).varint(since).byte(Number(isPruned))),
  )
  return wrapStorageErrors(() => storage.create(metadataKey(cid, 'pruning'), bytes.slice()))
}

const DUE = metadataKey('' as CidText, 'due')

/** The logs, among the names in a storage, that have a checkpoint whose payloads are still to be pruned. */
export const dueAmong = (names: readonly string[]): CidText[] =>
  names.flatMap((name) => (name.startsWith(DUE) ? [name.slice(DUE.length) as CidText] : []))
