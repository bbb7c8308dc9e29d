// The problem: a private store's data is encrypted under keys that its members hand to each other in the log. (A wrap
// is an access entry with one box for each recipient: see wrapping.ts.) What is written after a revocation must be
// unreadable to the revoked member. But no device is in charge of keys, and any writer may pass them on while offline.
// So each writer decides from the log alone which key is safe. Nothing here needs a secret.
//
// A key may be written under (`isUsableKey`) only if:
// 1. At least one of its wraps counts, so that every peer gets that wrap.
// 2. Everyone who wrote or received any of its wraps, void ones included, is still a member.
// 3. Each of its wraps has every revocation, undo and removal in force in its past. Otherwise a device could hold the key
//    without having heard of the revocation, and hand the key to the revoked member.
// If no key is usable, the writer makes a new one (`Keyring.prepare`). Old keys are still needed for reading, so:
// 4. Every member is owed every key, until a current member has wrapped it for them in an entry that counts
//    (`missingWraps`).
//
// Example: A and B share key K1. A grants C, and revokes C again before anyone has wrapped K1 for C. K1 passes rule 2,
// yet B may have seen only the grant, and be wrapping K1 for C right now. So K1 fails rule 3, and A's next write makes
// K2 for A and B. B cannot receive K2 without the revocation, which is in the past of K2's wrap.
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { hasSeen } from '../access-clock.js'
import type { Wrapping } from '../ops.js'
import { type AccessEntry, ordinalOf, type Permissions } from '../permissions.js'

export type KeyEntry = AccessEntry<Wrapping>

const NEED_NEW_KEY = ['revoke', 'undo', 'remove']

export interface KeyContext {
  permissions: Permissions
  members: ReadonlySet<PublicKey>
  /** Whether an entry counts, and so reaches every peer. */
  counts(entry: KeyEntry): boolean
}

/** Whether new data may be encrypted under the key that has these wraps: rules 1 to 3 above. */
export function isUsableKey(wraps: readonly KeyEntry[], { permissions, members, counts }: KeyContext): boolean {
  const isAmongMembers = ({ writer, accessOp }: KeyEntry): boolean =>
    members.has(writer) && [...accessOp.boxes.keys()].every((holder) => members.has(holder))
  if (!wraps.some(counts) || !wraps.every(isAmongMembers)) return false
  return permissions.permissionChanges.every(
    (change) =>
      !NEED_NEW_KEY.includes(change.accessOp.op) ||
      wraps.every(({ accessClock }) => hasSeen(accessClock, ordinalOf(change))) ||
      !permissions.inForce(change),
  )
}

/** Groups the members by the keys that they lack. A former member's box may be a fake, so it is not relied on. */
export function missingWraps(
  keys: ReadonlyMap<Hash, readonly KeyEntry[]>,
  { members, counts }: KeyContext,
): { ids: Hash[]; members: PublicKey[] }[] {
  const lacks = new Map<PublicKey, Hash[]>(Array.from(members, (member) => [member, []]))
  for (const [id, wraps] of keys) {
    const served = new Set<PublicKey>()
    for (const entry of wraps) {
      if (members.has(entry.writer) && counts(entry))
        for (const holder of entry.accessOp.boxes.keys()) served.add(holder)
    }
    for (const [member, ids] of lacks) if (!served.has(member)) ids.push(id)
  }
  const groups = new Map<string, { ids: Hash[]; members: PublicKey[] }>()
  for (const [member, ids] of lacks) {
    if (ids.length === 0) continue
    const group = groups.get(ids.join('')) ?? { ids, members: [] }
    groups.set(ids.join(''), group)
    group.members.push(member)
  }
  return [...groups.values()]
}
