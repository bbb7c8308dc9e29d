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

/** The certificates that a guest has issued, in the order in which they came here. Dates would be easier to forge. */
export function usesOf(log: Log, guest: Guest): Credential[] {
  const { index, now } = rosterOf(log)
  return index
    .childrenOf(guest)
    .filter(isCredential)
    .filter((use) => now.stands(use))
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
