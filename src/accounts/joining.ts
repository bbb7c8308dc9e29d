// The ways in which an account comes to be in a workspace.
import { atLeast } from '../access/roles.js'
import { rosterOf } from '../access/roster/roster.js'
import { isKind } from '../access/roster/tree.js'
import { ACCOUNTS } from '../base/account-limits.js'
import { ignore } from '../base/async/waiting.js'
import { mistake, PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import type { Identity } from '../crypto/identity/identity.js'
import { MANIFEST_SALT_BYTES } from '../log/format/manifest.js'
import { caughtUp } from '../stores/wait-for-sync.js'
import type { Link } from './links.js'
import { accountChains } from './local/account-statements.js'
import { type Deadline, unlessForLater } from './local/deadline.js'
import type { LocalAccount } from './local/local-account.js'
import type { LocalWorkspace } from './local/local-workspace.js'
import { rolesIn } from './local/members.js'
import { redeem } from './local/redeem.js'
import { complete, unfinishedIn } from './local/removal-job.js'
import { manifestOwnedBy, workspaceManifest } from './logs/manifests.js'
import type { WorkspaceLog } from './logs/workspace-log.js'
import { beneath, type Chain, copy } from './roster/copying.js'
import type { Guest } from './roster/guests.js'
import { signed } from './roster/issuing.js'

/** Puts the account's devices beneath the chain that leads to its key, and gives them the workspace's keys. */
async function enrol(account: LocalAccount, records: WorkspaceLog, anchor: Chain): Promise<void> {
  const { log } = records.replica
  const { device, key } = account
  const isNew = !rosterOf(log).index.all.some((placed) => placed.account === key)
  await copy(log, [anchor, ...beneath([anchor], accountChains(account.records))])
  // Devices that were removed before the account came here have written nothing that should stay.
  const earlier = unfinishedIn(log, device).filter(({ statement }) => statement.context === key)
  if (isNew) await complete(log, device, earlier)
  await records.shareKeys()
  await records.record('SYNCED', null, null)
  await records.record('PROFILE', null, account.records.find('NAME') ?? '')
}

/** Adds a workspace to the account's list, by which its other devices find it. */
async function remember(
  account: LocalAccount,
  records: WorkspaceLog,
  relays: readonly string[],
): Promise<LocalWorkspace> {
  const { manifest } = records.replica.log
  const known = account.records.records('WORKSPACE').filter(({ value }) => value.manifest.id === manifest.id)
  if (known.length === 0 || relays.some((url) => !known.some(({ value }) => value.relays.includes(url))))
    await account.records.record('WORKSPACE', null, {
      manifest: manifest.bytes,
      name: records.find('NAME') ?? '',
      relays,
    })
  await account.upkeep.run()
  const workspace = account.workspaces.get(manifest.id) as LocalWorkspace
  await workspace.upkeep.run()
  return workspace
}

function adminChain(account: LocalAccount, { replica }: WorkspaceLog, { signer }: Identity): Promise<Chain> {
  const issuer = { log: replica.log, signer, credential: undefined }
  return signed(account.device.runtime, issuer, { kind: 'member', subject: account.key, role: 'admin' })
}

function checkIsOwnPhrase(account: LocalAccount, owner: Identity): void {
  if (owner.signer.publicKey === account.key)
    throw mistake("This is the account's phrase. A workspace's own phrase is a new one, from Identity.createPhrase()")
}

/** Runs a join or a recovery. If it fails, it may drop the workspace's log unless `isInUse` says that another needs it. */
async function entering<T>(
  account: LocalAccount,
  log: Hash,
  enter: (isInUse: () => boolean) => Promise<T>,
): Promise<T> {
  const { workspaces, entering: logs } = account
  logs.push(log)
  try {
    return await enter(() => workspaces.has(log) || logs.indexOf(log) !== logs.lastIndexOf(log))
  } finally {
    logs.splice(logs.indexOf(log), 1)
  }
}

/** With `owner`, the account is only the workspace's first admin. */
export async function createWorkspace(
  account: LocalAccount,
  name: string,
  owner: Identity | undefined,
  deadline: Deadline,
): Promise<LocalWorkspace> {
  const { device } = account
  if (owner) checkIsOwnPhrase(account, owner)
  const manifest = owner
    ? manifestOwnedBy(owner)
    : workspaceManifest(account.key, device.runtime.randomBytes(MANIFEST_SALT_BYTES))
  const records = await device.openLog<WorkspaceLog>(manifest)
  const { replica } = records
  const create = async (): Promise<void> => {
    if (owner) await caughtUp(replica.replication, deadline())
    if (replica.log.state.end > 0)
      throw new PlaitError('ALREADY_EXISTS', 'This phrase already owns a workspace. Use Workspace.recover for it')
    await enrol(account, records, owner ? await adminChain(account, records, owner) : [])
    await records.record('NAME', null, name)
  }
  await replica.entering(create()).catch(async (error: unknown) => {
    if (!account.workspaces.has(manifest.id)) await records.close().catch(ignore)
    throw error
  })
  return remember(account, records, [])
}

/** Makes the account an admin of the workspace that a phrase owns. */
export async function recoverWorkspace(
  account: LocalAccount,
  owner: Identity,
  deadline: Deadline,
): Promise<LocalWorkspace> {
  const { device } = account
  checkIsOwnPhrase(account, owner)
  const manifest = manifestOwnedBy(owner)
  const wasHeld = await device.stores.find(manifest.cid, {})
  const records = await device.openLog<WorkspaceLog>(manifest, [owner])
  const { replica } = records
  const recover = async (): Promise<void> => {
    if (device.mayConnect || !wasHeld) await replica.synced(deadline())
    await replica.readable()
    if (replica.log.state.end === 0)
      throw new PlaitError(
        'NOT_FOUND',
        "No workspace with this recovery phrase was found. Check the words, and that this is the workspace's relay",
      )
    if (rolesIn(replica.log).get(account.key) !== 'admin')
      await enrol(account, records, await adminChain(account, records, owner))
  }
  const workspace = await entering(account, manifest.id, async (isInUse) => {
    await replica.entering(recover()).catch(async (error: unknown) => {
      if (!wasHeld && !isInUse()) await records.drop().catch(ignore)
      throw error
    })
    return remember(account, records, [])
  })
  await account.catchUp(deadline).catch(unlessForLater)
  return workspace
}

function isNeedless(account: LocalAccount, { replica }: WorkspaceLog, guest: Guest): boolean {
  const { log } = replica
  const { index, now } = rosterOf(log)
  const roles = rolesIn(log)
  const role = roles.get(account.key)
  if (role && atLeast(role, guest.role)) return true
  const removals = index
    .credentialsOf(account.key)
    .flatMap((held) => (isKind(held, 'member') ? now.removalsOf(held) : []))
  if (removals.some(({ ordinal }) => ordinal > guest.ordinal))
    throw new PlaitError(
      'ACCESS_DENIED',
      'This account lost its place in the workspace after the invite was made. Ask for a new one',
    )
  if (!role && roles.size >= ACCOUNTS.membersPerWorkspace)
    throw new PlaitError('LIMIT_EXCEEDED', `This workspace is full: it has ${ACCOUNTS.membersPerWorkspace} members`)
  return false
}

export async function joinWorkspace(account: LocalAccount, link: Link, deadline: Deadline): Promise<LocalWorkspace> {
  const { device, key } = account
  const workspace = await entering(account, link.log, async (isInUse) => {
    const records = await redeem<WorkspaceLog>(device, {
      link,
      isInUse,
      deadline,
      claimant: key,
      dial: (url) => account.dialFor(link.log, url),
      isNeedless: (log, guest) => isNeedless(account, log, guest),
      async use(log, issuer) {
        const { role } = issuer.credential.statement as { role: 'admin' | 'write' | 'read' }
        await enrol(account, log, await signed(device.runtime, issuer, { kind: 'member', subject: key, role }))
      },
    })
    return remember(account, records, link.relays)
  })
  await caughtUp(account.records.replica.replication, deadline()).catch(unlessForLater)
  return workspace
}
