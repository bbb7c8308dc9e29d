import type { Hash } from '../../codec/cid.js'
import type { LogStore } from '../log-store.js'

/** The unreachable void entries that have no children: at most `most` of them, those that arrived last. */
export async function voidHeads(logStore: LogStore, most: number): Promise<Hash[]> {
  const heads = new Set<Hash>()
  for (const { from, to } of logStore.state.voidRanges.unreachable) {
    for (let next = from; next < to; ) {
      const page = await logStore.read(next)
      for (const { start, entries } of page.records) {
        for (const { hash, parents } of entries.slice(Math.max(0, from - start), Math.max(0, to - start))) {
          for (const parent of parents) heads.delete(parent)
          heads.add(hash)
        }
      }
      next = page.next
    }
  }
  return [...heads].slice(-most)
}
