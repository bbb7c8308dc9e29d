import type { Hash } from '../codec/cid.js'
import { type Horizon, sees } from './access-clock.js'
import { ANYONE } from './access-list.js'
import type { Act } from './ops.js'
import { ordinalOf, type Permissions } from './permissions.js'

export interface Setting {
  permissions: Permissions
  isPrivate: boolean
  parents: readonly Hash[]
  /** The rulings in the entry's past. */
  horizon: Horizon
}

/** Why an act is invalid whoever wrote it, as the end of a sentence. It reads only the entry's own past. */
export function flawOf(act: Act, { permissions, isPrivate, parents, horizon }: Setting): string | undefined {
  if (act.op === 'keys') return isPrivate ? undefined : 'hands out keys in a public store'
  if (act.op === 'undo') {
    const target = permissions.find(act.target)
    const isPast = target && target.act.op !== 'undo' && sees(horizon, ordinalOf(target))
    return isPast ? undefined : 'undoes something that is not an earlier grant or revocation'
  }
  if (act.role === 'read' && !isPrivate) return 'names a reader, but whoever has the address reads a public store'
  if (act.subject === ANYONE && isPrivate) return "names '*', but a private store has only members"
  if (permissions.isOwner(act.subject)) return 'names an owner, whose rights never change'
  if (act.op === 'revoke' && !act.keep.every((hash) => parents.includes(hash))) {
    return 'keeps an entry that is not among its parents'
  }
  return undefined
}
