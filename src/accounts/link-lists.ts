// What an app sees of the links of an account and the invites of a workspace.
import { outranks } from '../access/roster/tree.js'
import { PlaitError } from '../base/errors.js'
import { binaryToHex } from '../codec/bytes.js'
import type { Hash } from '../codec/cid.js'
import { keyToId } from '../crypto/backend.js'
import type { Log } from '../log/log.js'
import { parseHex } from './arguments.js'
import { type Guest, guestsOf, isOpen, usesOf } from './roster/guests.js'
import type { Issuer } from './roster/issuing.js'
import type { DeviceLink } from './types.js'

/** Those that can still be used, and those that were. */
export function listGuests(log: Log, now: number): [Guest, DeviceLink][] {
  return guestsOf(log).flatMap((guest): [Guest, DeviceLink][] => {
    const { id, expires } = guest.statement
    const [usedBy = null, ...alsoUsedBy] = new Set(
      usesOf(log, guest).map(({ statement }) => keyToId(statement.subject)),
    )
    if (usedBy === null && (!isOpen(log, guest) || now >= expires)) return []
    return [
      [
        guest,
        { id: binaryToHex(id), expires: new Date(expires), usedBy, ...(alsoUsedBy.length > 0 && { alsoUsedBy }) },
      ],
    ]
  })
}

/** The guest to close for a cancel, or nothing if it is closed. `noun` is 'link' or 'invite'. */
export function guestToCancel(
  { log, credential }: Issuer,
  given: unknown,
  noun: string,
  whoMay: string,
): Guest | undefined {
  const id = parseHex<Hash>('id', given, `the id of a listed ${noun}`)
  const guest = guestsOf(log).find(({ statement }) => statement.id === id)
  if (!guest) throw new PlaitError('NOT_FOUND', `There is no ${noun} with this id`)
  if (!outranks(credential, guest)) throw new PlaitError('ACCESS_DENIED', `Only ${whoMay} can cancel this ${noun}`)
  if (usesOf(log, guest).length > 0)
    throw new PlaitError('INVITE_USED', `This ${noun} has already been used. Remove its user instead`)
  return isOpen(log, guest) ? guest : undefined
}
