import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { LogStore } from '../log-store.js'

/**
 * The heads that the log would have without the newest entries that are dated after `time` and whose writer `isMeant`.
 * A revocation that voids such entries builds on these heads. An entry cannot be dated before its parents, so on the
 * real heads it would inherit the future date.
 */
export async function headsWithout(
  logStore: LogStore,
  isMeant: (writer: PublicKey) => boolean,
  time: number,
): Promise<Hash[]> {
  const heads = new Set<Hash>()
  const unread = new Map<number, Hash>()
  for (const [hash, meta] of logStore.state.heads) {
    if (meta.time > time) unread.set(meta.position, hash)
    else heads.add(hash)
  }
  // Children have higher positions than their parents, so a backward pass meets each entry after all its children.
  for (let end = logStore.state.end; end > 0 && unread.size > 0; ) {
    const { records, next } = await logStore.readBack(end)
    for (const record of records.toReversed()) {
      for (let position = record.start + record.entries.length - 1; position >= record.start; position--) {
        if (!unread.delete(position)) continue
        const entry = record.entryAt(position)
        if (!isMeant(entry.writer) || entry.time <= time) heads.add(entry.hash)
        else for (const [slot, parent] of record.parentsAt(position).entries()) unread.set(parent, entry.parents[slot])
      }
    }
    end = next
  }
  return [...heads, ...unread.values()]
}
