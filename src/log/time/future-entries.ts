import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { LogStore } from '../log-store.js'

/**
 * The heads that the log would have without some writers' topmost entries that are dated after `time`.
 * An entry that voids those builds on these heads, or it would have to take over their date.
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
  // Children lie above their parents, so one pass downwards meets every entry after all that name it.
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
