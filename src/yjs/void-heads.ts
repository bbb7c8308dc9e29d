import { YJS } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { Batch } from '../log/batch.js'
import { entriesIn } from '../log/traversal.js'

/** Has the next write build on the unreachable void entries that have no children, those that arrived last. */
export async function buildOnVoidHeads(batch: Batch): Promise<void> {
  const heads = new Set<Hash>()
  for await (const { entry } of entriesIn(batch.logStore, batch.logStore.state.voidRanges.unreachable)) {
    for (const parent of entry.parents) heads.delete(parent)
    heads.add(entry.hash)
  }
  await batch.addParents([...heads].slice(-YJS.voidParentsPerEntry))
}
