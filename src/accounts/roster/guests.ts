// A link's or an invite's key is a guest: it may issue one certificate. No rule of validity can count uses or read a
// clock, so the devices that outrank it do.
import { rosterOf } from '../../access/roster/roster.js'
import { type Credential, isCredential, outranks } from '../../access/roster/tree.js'
import type { Log } from '../../log/log.js'
import type { Issuer } from './issuing.js'

export type Guest = Credential<'link' | 'invite'>

/** The links of an account log or the invites of a workspace log, open or not. */
export function guestsOf(log: Log): Guest[] {
  const { standing, guest } = rosterOf(log)
  return standing.filter(({ statement }) => statement.kind === guest) as Guest[]
}

/**
 * The certificates that a guest has issued, with the one that is to stay first. Dates and ids are the joiner's to choose,
 * so that is the first to reach the device that closed the guest, whose removal lists them in that order. Devices that
 * were apart may each have closed it. If each then went by its own order, they would remove each other's first user.
 * One of those may have been removed already, and to choose it then would leave no user at all.
 */
export function usesOf(log: Log, guest: Guest): Credential[] {
  const { index, now } = rosterOf(log)
  const uses = index
    .childrenOf(guest)
    .filter(isCredential)
    .filter((use) => now.stands(use))
  if (uses.length < 2) return uses
  const byId = new Map(uses.map((use) => [use.statement.id, use]))
  const orders = guest.dependencies
    .flatMap((needed) => now.removalsOf(needed))
    .map(({ statement }) => [...statement.listed].filter((id) => byId.has(id)))
  const chosen = orders.flatMap((order) => order.slice(0, 1)).sort()
  const live = chosen.filter((id) => now.isLive(byId.get(id) as Credential))
  const firsts = live.length > 0 ? live : chosen
  const first = byId.get(firsts.find((id) => orders.every((order) => order.indexOf(id) < 1)) ?? firsts[0]) ?? uses[0]
  return [first, ...uses.filter((use) => use !== first)]
}

export const isOpen = (log: Log, guest: Guest): boolean => rosterOf(log).now.isLive(guest)

/** The open guests that an issuer could close. */
export const closableBy = ({ log, credential }: Issuer): Guest[] =>
  guestsOf(log).filter((guest) => isOpen(log, guest) && outranks(credential, guest))

/** The uses of closed guests, by others than their first user, that still give a right and that an issuer could end. */
export function extraUses({ log, credential }: Issuer): Credential[] {
  const { now } = rosterOf(log)
  return guestsOf(log).flatMap((guest) => {
    const [first, ...later] = isOpen(log, guest) ? [] : usesOf(log, guest)
    return later.filter(
      (use) => use.statement.subject !== first.statement.subject && now.isLive(use) && outranks(credential, use),
    )
  })
}
