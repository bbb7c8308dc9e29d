import type { Actor } from '../../access/permissions.js'
import { PlaitError } from '../../base/errors.js'
import type { Batch } from '../../log/batch.js'
import type { ExtensionHost } from '../../stores/replica.js'
import type { Rules } from './rules.js'

/** A database's rules, with who this device is now. It refuses the writes that readers would ignore. */
export interface WriteGuard {
  readonly rules: Rules
  readonly actor: Actor
  /** Refuses the commit if the device's role has changed since, as the writes were checked against the old one. */
  lookUp(batch: Batch): undefined
}

/** Gives nothing for a database without rules. Throws for a device that may not write at all. */
export function guardOf(rules: Rules | undefined, { log, membership }: ExtensionHost): WriteGuard | undefined {
  if (!rules) return undefined
  const actorIn = ({ permissions }: Pick<Batch, 'permissions'>): Actor | undefined =>
    permissions.roster?.actorOf(membership.identity.signer.publicKey, permissions.accessClock)
  membership.signerFor('write')
  const actor = actorIn(log) as Actor
  const lookUp = (batch: Batch): undefined => {
    const { role, account } = actorIn(batch) ?? actor
    if (role === actor.role && account === actor.account) return undefined
    throw new PlaitError('ACCESS_DENIED', "This account's role changed during the write, which was not stored")
  }
  return { rules, actor, lookUp }
}
