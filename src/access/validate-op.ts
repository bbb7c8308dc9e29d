import type { Hash } from '../codec/cid.js'
import { type AccessClock, hasSeen } from './access-clock.js'
import { ANYONE } from './access-list.js'
import type { AccessOp, RosterOp } from './ops.js'
import { ordinalOf, type Permissions } from './permissions.js'

export interface ValidationContext {
  permissions: Permissions
  isPrivate: boolean
  parents: readonly Hash[]
  /** The permission changes in the entry's past. */
  accessClock: AccessClock
}

/** Why an access op is invalid whoever wrote it, as the end of a sentence. It reads only the entry's own past. */
export function validationErrorOf(
  accessOp: Exclude<AccessOp, RosterOp>,
  { permissions, isPrivate, parents, accessClock }: ValidationContext,
): string | undefined {
  if (accessOp.op === 'checkpoint') return undefined
  if (accessOp.op === 'keys') {
    if (accessOp.accounts && !permissions.hasRoster) return 'names accounts outside a workspace'
    return isPrivate ? undefined : 'hands out keys in a public store'
  }
  if (accessOp.op === 'undo') {
    const target = permissions.find(accessOp.target)
    const isPast = target && 'subject' in target.accessOp && hasSeen(accessClock, ordinalOf(target))
    return isPast ? undefined : 'undoes something that is not an earlier grant or revocation'
  }
  if (accessOp.role === 'read' && !isPrivate) return 'names a reader, but whoever has the address reads a public store'
  if (accessOp.subject === ANYONE && isPrivate) return "names '*', but a private store has only members"
  if (permissions.isOwner(accessOp.subject)) return 'names an owner, whose rights never change'
  if (accessOp.op === 'revoke' && !accessOp.keep.every((hash) => parents.includes(hash))) {
    return 'keeps an entry that is not among its parents'
  }
  return undefined
}
