// The problem: a full quota must not hold up the entries that mend it, but entries travel parents first, so a relay would refuse
// what lies beneath them before it had seen them. So a sender that is refused offers them first (`heldUpFrom`). The relay then lets
// that channel use a reserve beyond the quota, until they are stored (`ReserveClaims`).
//
// Invariants:
// 1. Only an entry that is signed by an admin, and not stored yet, opens a reserve.
// 2. Of several such entries the one with the largest reserve counts, so a checkpoint takes nothing from a revocation.
import { type AccessOp, decodeAccessOp, isRosterOp, takesRights } from '../../access/ops.js'
import { isPermissionChange } from '../../access/permissions.js'
import { ACCESS, type Entry } from '../../log/format/entry.js'
import type { Log } from '../../log/log.js'

/** From the largest to the smallest. The first two are for a revocation or a cancellation, by the rank of its author. */
const RESERVES = ['owner', 'admin', 'checkpoint'] as const

export type Reserve = (typeof RESERVES)[number]

/** The first byte of its terms. To import `decodeTerms` would add a chunk to the browser's first connection. */
const CANCELLATION = 2

/** A cancellation saves data from a checkpoint, so it must pass even if that checkpoint has used up its own reserve. */
function purposeOf(accessOp: AccessOp): 'revocation' | 'cancellation' | 'checkpoint' | undefined {
  if (accessOp.op !== 'checkpoint') return takesRights(accessOp) ? 'revocation' : undefined
  return accessOp.terms[0] === CANCELLATION ? 'cancellation' : 'checkpoint'
}

/** The positions to offer to a peer that has refused all from `flushedTo` on: the last entry for each purpose. */
export function heldUpFrom({ state }: Log, flushedTo: number): number[] {
  const last = new Map<string, number>()
  for (const entry of state.access) {
    if (entry.position < flushedTo || !isPermissionChange(entry)) continue
    const purpose = purposeOf(entry.accessOp)
    if (purpose && state.permissions.inForce(entry)) last.set(purpose, entry.position)
  }
  return [...last.values()]
}

/** Which reserve one peer's offers have opened. */
export class ReserveClaims {
  readonly #log: Log
  /** For each reserve, the last entry that was offered. */
  readonly #offered = new Map<Reserve, Entry>()

  constructor(log: Log) {
    this.#log = log
  }

  get reserve(): Reserve | undefined {
    return RESERVES.find((reserve) => {
      const entry = this.#offered.get(reserve)
      return entry && !this.#log.permissions.find(entry.hash) && this.#reserveFor(entry) === reserve
    })
  }

  /** Takes the entries of a verified offer that are not stored here. */
  consider(fresh: readonly Entry[]): void {
    for (const entry of fresh) {
      const reserve = this.#reserveFor(entry)
      if (reserve) this.#offered.set(reserve, entry)
    }
  }

  #reserveFor(entry: Entry): Reserve | undefined {
    if (entry.kind !== ACCESS) return undefined
    const { permissions } = this.#log
    const isOwner = permissions.isOwner(entry.writer)
    const statement = permissions.roster?.offered(entry)
    if (statement?.op === 'certify') return undefined
    if (statement) return isOwner || statement.role === 'owner' ? 'owner' : 'admin'
    const accessOp = permissions.holds(entry.writer, 'admin') ? decodeAccessOp(entry.payload) : undefined
    const purpose = accessOp && !isRosterOp(accessOp) && purposeOf(accessOp)
    if (purpose === 'checkpoint') return purpose
    return purpose ? (isOwner ? 'owner' : 'admin') : undefined
  }
}
