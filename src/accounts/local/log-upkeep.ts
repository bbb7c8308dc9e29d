// The upkeep that an account log and a workspace log both need.
import { rosterOf } from '../../access/roster/roster.js'
import { mayCarryOut } from '../../access/roster/standing.js'
import type { Statement } from '../../access/roster/statement.js'
import { type Credential, isKind } from '../../access/roster/tree.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { hasCode } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { NO_BYTES } from '../../codec/bytes.js'
import type { Log } from '../../log/log.js'
import type { Replica } from '../../stores/replica.js'
import { type Chain, copy } from '../roster/copying.js'
import { closableBy, type Guest, usesOf } from '../roster/guests.js'
import { checkStands, endedBy, type Issuer, removalsIn, signedRemovals, writeCutoff } from '../roster/issuing.js'
import type { Device } from './device.js'
import type { Takeover } from './takeover.js'

export const lastOf = (chain: Chain): Statement => chain[chain.length - 1]

/** Upkeep that loses its right midway has nothing left to do. That is no failure of a call that waited for it, such as an open. */
export function unlessDenied(error: unknown): void {
  if (!hasCode(error, 'ACCESS_DENIED')) throw error
}

/** Ends guests, and keeps the uses that stand in `seen`. */
export async function closeGuests(
  device: Device,
  issuer: Issuer,
  guests: readonly Guest[],
  seen: readonly Log[],
): Promise<void> {
  const kind = rosterOf(issuer.log).guest === 'link' ? 'device removal' : 'member removal'
  const chains = await signedRemovals(device.runtime, issuer, kind, guests, seen)
  await copy(issuer.log, chains)
  for (const chain of chains) checkStands(issuer.log, chain)
  for (const chain of chains) await writeCutoff(issuer.log, lastOf(chain).id, device.signer)
}

/** The open guests that are used or expired, and that it is this device's turn to close. */
export function spentGuests(device: Device, issuer: Issuer, replica: Replica, takeover: Takeover): Guest[] {
  return closableBy(issuer).filter((guest) => {
    const leftMs = guest.statement.expires - device.runtime.now()
    const isUsed = usesOf(issuer.log, guest).length > 0
    if (!isUsed && leftMs > 0) takeover.wakeIn(leftMs)
    // A use that came in time may not be here yet, and closing would void it.
    const isSpent = isUsed || (leftMs <= 0 && replica.status === 'synced')
    return isSpent && takeover.isDue(guest.statement)
  })
}

/**
 * Whether it is this device's turn to remove a further user of a guest. A peer that is still sending the log may bring
 * word that another user was to stay. It may also never finish, so the wait for it has an end.
 */
export function isRemovalDue(use: Credential, { replication }: Replica, takeover: Takeover): boolean {
  if (!takeover.isDue((use.parent ?? use).statement)) return false
  const isBehind = replication.status === 'syncing' && !replication.replicator?.some(({ caughtUp }) => caughtUp)
  return !isBehind || takeover.hasWaitedFor(use.statement)
}

/**
 * A cutoff in a store may keep entries whose key has only a void wrap, since the workspace log was cut off earlier. Peers
 * are not sent such a wrap, so only the members who happen to hold it could read them. An entry on top of it makes it
 * reach all.
 */
export async function buildOnVoidWraps({ log, membership }: Replica): Promise<void> {
  const { state } = log
  const wraps = state.access.flatMap(({ accessOp, hash, position }) =>
    accessOp.op === 'keys' && !state.reachesPeers(position) && !state.isQuarantined(position) ? [hash] : [],
  )
  for (const parents of chunks(wraps, FORMAT.parents / 2)) {
    await membership.writeAccess((batch) => batch.write(NO_BYTES, membership.signerFor('write', batch.permissions)), {
      lookUp: (batch) => batch.addParents(parents),
    })
  }
}

/** Writes the cutoffs that a log's own removals lack. */
export async function writeMissingCutoffs({ log, credential, signer }: Issuer, takeover: Takeover): Promise<void> {
  for (const removal of removalsIn(log)) {
    const { now, guest } = rosterOf(log)
    const { statement } = removal
    if (!credential || !mayCarryOut(credential, removal) || now.cutoffsOf(statement.id).length > 0) continue
    const endsWriter = endedBy(log, removal).some(
      (held) => isKind(held, 'device', 'member') || held.statement.kind === guest,
    )
    if (endsWriter && takeover.isDue(statement)) await writeCutoff(log, statement.id, signer)
  }
}
