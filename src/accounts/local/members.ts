// Changes of a workspace's members, as statements.
import { atLeast, type GrantableRole, managerOf, ROLES, type Role } from '../../access/roles.js'
import { rosterOf } from '../../access/roster/roster.js'
import { type Credential, isKind, outranks } from '../../access/roster/tree.js'
import { binaryToHex } from '../../codec/bytes.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { Log } from '../../log/log.js'
import type { WorkspaceLog } from '../logs/workspace-log.js'
import { accountChainOf, beneath, type Chain, copy, membershipsOf, statementsAbout } from '../roster/copying.js'
import { checkStands, type Issuer, signed, signedRemovals, writeCutoff } from '../roster/issuing.js'
import type { Device } from './device.js'
import { lastOf } from './log-upkeep.js'
import type { Takeover } from './takeover.js'

export interface MembersHost {
  readonly device: Device
  readonly records: WorkspaceLog
  readonly takeover: Takeover
}

const hexOf = ({ statement }: Credential): string => binaryToHex(statement.id)

/** Each account that has a right now, with its highest role: the owner, and then the others as they came. */
export function rolesIn(log: Log): Map<PublicKey, Role> {
  const roles = new Map<PublicKey, Role>()
  const { live } = rosterOf(log)
  for (const held of [...live.filter(({ role }) => role === 'owner'), ...live]) {
    const isMember = isKind(held, 'member') || (isKind(held, 'device') && held.role === 'owner')
    const known = roles.get(held.account)
    if (isMember && (!known || ROLES.indexOf(held.role) < ROLES.indexOf(known))) roles.set(held.account, held.role)
  }
  return roles
}

export const mayManage = ({ credential }: Issuer, role: GrantableRole): boolean =>
  atLeast(credential?.role ?? 'owner', managerOf(role))

/** Stores removals with the statements that go `beside` them, cuts the workspace log off, and makes a new key. */
async function storeRemovals(
  host: MembersHost,
  issuer: Issuer,
  ended: readonly Credential[],
  beside: Chain[],
): Promise<void> {
  const { device, records, takeover } = host
  const { log, membership } = records.replica
  const { now } = rosterOf(log)
  // Whoever came by an invite knows its secret.
  const invites = ended.flatMap(({ parent }) =>
    parent && isKind(parent, 'invite') && now.isLive(parent) && outranks(issuer.credential, parent) ? [parent] : [],
  )
  const removals = await signedRemovals(device.runtime, issuer, 'member removal', [...ended, ...invites], [log])
  for (const chain of removals) takeover.claim(lastOf(chain))
  await copy(log, [...beside, ...removals])
  for (const chain of removals) checkStands(log, chain)
  if (!log.permissions.holds(device.signer.publicKey, 'admin')) return
  for (const chain of removals) await writeCutoff(log, lastOf(chain).id, device.signer)
  await membership.writeAccess((batch) =>
    records.keyring.prepare(batch, membership.signerFor('write', batch.permissions)),
  )
}

/** Ends these member certificates for good. */
export async function removeMemberships(
  host: MembersHost,
  issuer: Issuer,
  ended: readonly Credential[],
): Promise<void> {
  await storeRemovals(host, issuer, ended, [])
  if (!issuer.log.permissions.holds(host.device.signer.publicKey, 'admin')) return
  for (const held of ended) await host.records.record('REMOVED', hexOf(held), null)
}

/** Gives an account a member certificate of a new role, and ends those of a higher one. */
export async function changeRole(
  host: MembersHost,
  issuer: Issuer,
  account: PublicKey,
  role: GrantableRole,
): Promise<void> {
  const { log } = issuer
  const held = membershipsOf(log, account)
  const higher = held.filter((certificate) => !atLeast(role, certificate.role))
  const beside: Chain[] = []
  if (!held.some((certificate) => certificate.role === role)) {
    const chain = await signed(host.device.runtime, issuer, { kind: 'member', subject: account, role })
    beside.push(chain, ...beneath([chain], statementsAbout(log, account).map(accountChainOf)))
    if (log.permissions.holds(host.device.signer.publicKey, 'admin'))
      await host.records.record('FOLLOWS', binaryToHex(lastOf(chain).id), held.map(hexOf))
  }
  await (higher.length > 0 ? storeRemovals(host, issuer, higher, beside) : copy(log, beside))
  if (beside.length > 0) checkStands(log, beside[0])
}

/** The certificates that changed the role of an account which another admin was removing at the same time. */
export function outdatedRoles({ records }: MembersHost, { log, credential }: Issuer): Credential[] {
  const followsRemoved = (held: Credential): boolean =>
    records.find('FOLLOWS', hexOf(held))?.some((earlier) => records.find('REMOVED', earlier)) ?? false
  return rosterOf(log).live.filter(
    (held) => isKind(held, 'member') && outranks(credential, held) && followsRemoved(held),
  )
}
