// The problem: someone who was sent two invites and is then revoked must not come back by the spare one, but may be
// invited anew. An inviter stores nothing of its invites, and clocks cannot be relied on to tell which came first.
// So an invite's id starts with a digest of the revocations and undos that its inviter had seen.

import type { Runtime } from '../../base/runtime.js'
import { asBinary, type Binary, fromBinary, toBinary } from '../../codec/bytes.js'
import type { PublicKey } from '../../crypto/backend.js'
import { INVITE_ID_BYTES } from '../ops.js'
import type { PermissionChange, Permissions } from '../permissions.js'
import { atLeast } from '../roles.js'
import type { InviteClaims } from './decode-invite.js'

const DIGEST_BYTES = 6

/** The digest of each prefix of `removals`, from the empty one on. XOR makes it independent of the order of arrival. */
function digestsOf(removals: readonly PermissionChange[]): Binary[] {
  const digest = new Uint8Array(DIGEST_BYTES)
  const digests = [toBinary(digest)]
  for (const { hash } of removals) {
    for (const [index, byte] of fromBinary(hash.slice(0, DIGEST_BYTES)).entries()) digest[index] ^= byte
    digests.push(toBinary(digest))
  }
  return digests
}

const removalsIn = ({ permissionChanges }: Permissions): PermissionChange[] =>
  permissionChanges.filter(({ accessOp }) => accessOp.op === 'revoke' || accessOp.op === 'undo')

export function newInviteId(runtime: Runtime, permissions: Permissions): Binary {
  return asBinary(
    digestsOf(removalsIn(permissions)).at(-1) + toBinary(runtime.randomBytes(INVITE_ID_BYTES - DIGEST_BYTES)),
  )
}

/**
 * Whether the joiner has lost the invite's role by a revocation or undo that the inviter is not known to have seen when
 * it made the invite.
 */
export function isRemovedSince(
  permissions: Permissions,
  { id, role, joiner }: InviteClaims & { joiner: PublicKey },
): boolean {
  if (permissions.holds(joiner, role)) return false
  const removals = removalsIn(permissions)
  const seen = Math.max(0, digestsOf(removals).lastIndexOf(id.slice(0, DIGEST_BYTES)))
  return removals.slice(seen).some((change) => {
    if (!permissions.inForce(change)) return false
    const { accessOp } = change
    if (accessOp.op === 'revoke') return accessOp.subject === joiner && atLeast(role, accessOp.role)
    const undone = accessOp.op === 'undo' ? permissions.find(accessOp.target)?.accessOp : undefined
    return undone?.op === 'grant' && undone.subject === joiner
  })
}
