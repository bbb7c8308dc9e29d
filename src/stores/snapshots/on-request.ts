// Snapshots are saved and restored automatically. This file serves the explicit `saveSnapshot` and `loadFromSnapshot`.

import { PlaitError, printable } from '../../base/errors.js'
import { encodeHeadHash } from '../../log/format/head-hash.js'
import { wrapStorageErrors } from '../../storage/storage.js'
import type { Replica } from '../replica.js'
import type { ViewState } from '../views/view-applier.js'

/** Unlike an automatic save, which only reports its failure, this rejects. */
export async function saveSnapshot(replica: Replica): Promise<{ hash: string; size: number }> {
  const { log, snapshots } = replica
  let progress: ViewState | undefined
  while (!progress || snapshots.saving) {
    await snapshots.saving
    await replica.readable()
    replica.checkOpen()
    progress = replica.current
  }
  const hash = encodeHeadHash(log.state.sortedHeads())
  const failures: PlaitError[] = []
  snapshots.save(progress, (error) => failures.push(error))
  if (!snapshots.saving) {
    throw log.damage ?? new PlaitError('UNSUPPORTED', 'A snapshot needs a cache, and a view that can `save`')
  }
  await snapshots.saving
  if (failures.length > 0) throw failures[0]
  return { hash, size: snapshots.savedBytes }
}

export async function checkHasSnapshot({ address, snapshots }: Replica): Promise<void> {
  if (await wrapStorageErrors(async () => snapshots.cache?.get(address.root))) return
  throw new PlaitError('NOT_FOUND', `Snapshot for ${printable(address.toString())} not found! Call saveSnapshot first`)
}
