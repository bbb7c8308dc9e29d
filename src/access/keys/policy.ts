// Which key a private store may be written under, and who still lacks which. It needs no secret.
import type { Hash } from '../../codec/cid.js'
import type { PublicKey } from '../../crypto/backend.js'
import { hasSeen } from '../access-clock.js'
import type { Wrapping } from '../ops.js'
import { type AccessEntry, ordinalOf, type Permissions } from '../permissions.js'

export type KeyEntry = AccessEntry<Wrapping>

export interface KeyContext {
  permissions: Permissions
  members: ReadonlySet<PublicKey>
  /** Whether an entry counts, and so reaches every peer. */
  counts(entry: KeyEntry): boolean
}

/**
 * The rule: write under a key only if everyone who ever wrapped it or got it is still a member. It must also be newer
 * than every revocation and undo, or a device that has yet to hear of one could hand it to the revoked.
 */
export function isUsableKey(wraps: readonly KeyEntry[], { permissions, members, counts }: KeyContext): boolean {
  const isAmongMembers = ({ writer, accessOp }: KeyEntry): boolean =>
    members.has(writer) && [...accessOp.boxes.keys()].every((holder) => members.has(holder))
  if (!wraps.some(counts) || !wraps.every(isAmongMembers)) return false
  return permissions.permissionChanges.every(
    (permissionChange) =>
      permissionChange.accessOp.op === 'grant' ||
      wraps.every(({ accessClock }) => hasSeen(accessClock, ordinalOf(permissionChange))) ||
      !permissions.inForce(permissionChange),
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
