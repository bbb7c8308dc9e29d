// An account's statements belong in its own log, and in every log where it is a member.
import { rosterOf } from '../../access/roster/roster.js'
import { isAboutAccount } from '../../access/roster/statement.js'
import { isKind, isRemoval, type Placed, type Removal } from '../../access/roster/tree.js'
import { binaryToHex } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { keyToId, type PublicKey } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { AccountLog } from '../logs/account-log.js'
import { accountChainOf, anchorsOf, beneath, type Chain, copy, statementsAbout } from '../roster/copying.js'
import { endedBy } from '../roster/issuing.js'

export const keyOfAccount = ({ replica }: AccountLog): PublicKey => replica.log.manifest.access.owner[0]

/** The key of a `COVERED` record. */
export const coverageKey = (removal: Hash, log: Hash): string => `${binaryToHex(removal)} ${binaryToHex(log)}`

/** A target's own word is not taken, since it can write until the account log has its cutoff. */
export function isCovered(account: AccountLog, { statement: removal }: Removal, log: Hash): boolean {
  const key = coverageKey(removal.id, log)
  return rosterOf(account.replica.log)
    .standing.filter((placed) => isKind(placed, 'device'))
    .some(
      ({ statement }) =>
        !removal.targets.has(statement.id) && account.find('COVERED', `${key} ${keyToId(statement.subject)}`),
    )
}

export const removesDevice = (log: Log, placed: Placed): placed is Removal =>
  isRemoval(placed) && endedBy(log, placed).some((held) => isKind(held, 'device'))

/** The chains of all that stands in an account log, but for `leftOut`. */
export const accountChains = ({ replica }: AccountLog, leftOut: readonly Placed[] = []): Chain[] =>
  rosterOf(replica.log)
    .standing.filter((placed) => !leftOut.includes(placed))
    .map(accountChainOf)

/** Copies both ways. Resolves to whether the other log has grown. */
export async function exchangeWithAccount(
  account: AccountLog,
  log: Log,
  leftOut?: readonly Placed[],
): Promise<boolean> {
  const key = keyOfAccount(account)
  await copy(account.replica.log, statementsAbout(log, key).map(accountChainOf))
  return copy(log, beneath(anchorsOf(log, key), accountChains(account, leftOut)))
}

/** Whether a device removal would void a member, an invite or another statement of a workspace that stands in its log. */
export function wouldVoid(workspace: Log, removals: readonly Removal[], { statement }: Removal): boolean {
  const isListed = (id: Hash, target: Hash): boolean =>
    removals.some((other) => other.statement.targets.has(target) && other.statement.listed.has(id))
  const isVoided = ({ parent, statement: { id } }: Placed): boolean =>
    (parent?.dependencies ?? []).some(
      ({ statement: needed }) => statement.targets.has(needed.id) && !isListed(id, needed.id),
    )
  return rosterOf(workspace).standing.some((placed) => !isAboutAccount(placed.statement) && isVoided(placed))
}
