// The problem: someone who was sent two invites and is then revoked must not come back by the spare one, but may be
// invited anew. An inviter stores nothing of its invites, and clocks cannot be relied on to tell which came first.
// So an invite's id starts with a digest of the revocations and undos that its inviter had seen.
import type { Runtime } from '../../base/runtime.js'
import { type Binary, fromBinary, toBinary } from '../../codec/bytes.js'
import { INVITE_ID_BYTES } from '../ops.js'
import type { Permissions, Ruling } from '../permissions.js'
import { atLeast } from '../roles.js'
import type { Terms } from './invite.js'

const DIGEST_BYTES = 6

/** The digest of the first none, one, two and so on. It does not depend on the order in which those came. */
function digestsOf(removals: readonly Ruling[]): Binary[] {
  const digest = new Uint8Array(DIGEST_BYTES)
  const digests = [toBinary(digest)]
  for (const { hash } of removals) {
    for (const [index, byte] of fromBinary(hash.slice(0, DIGEST_BYTES)).entries()) digest[index] ^= byte
    digests.push(toBinary(digest))
  }
  return digests
}

const removalsIn = ({ rulings }: Permissions): Ruling[] => rulings.filter(({ act }) => act.op !== 'grant')

export function newInviteId(runtime: Runtime, permissions: Permissions): Binary {
  return digestsOf(removalsIn(permissions)).at(-1) + toBinary(runtime.randomBytes(INVITE_ID_BYTES - DIGEST_BYTES))
}

/** Whether the joiner has lost the invite's role by a ruling that the invite is not known to be newer than. */
export function isRemovedSince(permissions: Permissions, { id, role, joiner }: Terms & { joiner: Binary }): boolean {
  if (permissions.holds(joiner, role)) return false
  const removals = removalsIn(permissions)
  const seen = Math.max(0, digestsOf(removals).lastIndexOf(id.slice(0, DIGEST_BYTES)))
  return removals.slice(seen).some((ruling) => {
    if (!permissions.inForce(ruling)) return false
    const { act } = ruling
    if (act.op === 'revoke') return act.subject === joiner && atLeast(role, act.role)
    const undone = act.op === 'undo' ? permissions.find(act.target)?.act : undefined
    return undone?.op === 'grant' && undone.subject === joiner
  })
}
