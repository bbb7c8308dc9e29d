// Opens this device's account, and finds its workspaces and their stores by what people type.

import { Account, type Member, type StoreListing, Workspace, type WorkspaceInfo } from '../../accounts/index.js'
import type { LocalAccount } from '../../accounts/local/local-account.js'
import { type LocalWorkspace, listingOf } from '../../accounts/local/local-workspace.js'
import { PeerAccount } from '../../accounts/local/peer-account.js'
import { ACCOUNT_TYPE, WORKSPACE_TYPE } from '../../accounts/logs/manifests.js'
import { describe, mistake, PlaitError } from '../../base/errors.js'
import { keyToId } from '../../crypto/backend.js'
import { addressOf, looksLikeAddress, parseAddress, rootOf } from '../../log/format/address.js'
import { PeerLogs } from '../../peer/peer-logs.js'
import type { PlaitDB, StoreInfo } from '../../peer/plaitdb.js'
import type { Store } from '../../stores/store.js'
import { shortHash } from '../input.js'
import { fullName } from '../output.js'

/** It dials no relay, since a command uses only those that it needs. */
export function openAccount(peer: PlaitDB): Promise<Account | null> {
  PeerAccount.of(peer).device.dialsRelays = false
  return Account.open(peer)
}

export async function localAccountIn(peer: PlaitDB): Promise<LocalAccount | undefined> {
  const account = await openAccount(peer)
  return account ? Account.localOf(account) : undefined
}

export const nameOf = (local: LocalAccount, workspace: LocalWorkspace): string => local.infoOf(workspace).name

export const idOf = ({ log }: LocalWorkspace): string => shortHash(log.manifest.cid)

/** The stores of a workspace that this account may read. */
export const storesOf = (workspace: LocalWorkspace): StoreListing[] =>
  [...workspace.listings.values()].filter((listing) => workspace.mayRead(listing)).map(listingOf)

/** A workspace's admins choose its name, so an id comes first, and a name that two have stands for neither. */
function workspaceNamed(local: LocalAccount, given: string): LocalWorkspace | undefined {
  const all = [...local.workspaces.values()]
  const root = looksLikeAddress(given) ? parseAddress(given).root : undefined
  const byId = all.filter((workspace) => workspace.log.manifest.cid === root || idOf(workspace) === given)
  const found = byId.length > 0 ? byId : all.filter((workspace) => nameOf(local, workspace) === given)
  if (found.length < 2) return found[0]
  const ids = found.map(idOf).join(', ')
  throw mistake(`${found.length} workspaces are named ${describe(given)}. Give one of their ids in its place: ${ids}`)
}

export function findWorkspace(local: LocalAccount, given: string): LocalWorkspace {
  const workspace = workspaceNamed(local, given)
  if (workspace) return workspace
  const hint = '"plaitdb workspace list" shows those that it has, and "plaitdb sync" fetches new ones'
  throw new PlaitError('NOT_FOUND', `This account has no workspace ${describe(given)}. ${hint}`)
}

export interface NameInWorkspace {
  local: LocalAccount
  workspace: LocalWorkspace
  name: string
}

/** Reads "workspace/name", where both names may have slashes of their own. */
export async function splitName(peer: PlaitDB, given: string): Promise<NameInWorkspace | undefined> {
  const local = await localAccountIn(peer)
  if (!local) return undefined
  const found = [...given.matchAll(/\//g)].flatMap(({ index }) => {
    const workspace = index > 0 ? workspaceNamed(local, given.slice(0, index)) : undefined
    return workspace ? [{ local, workspace, name: given.slice(index + 1) }] : []
  })
  if (found.length < 2) return found[0]
  const ids = found.map(({ workspace }) => idOf(workspace)).join(', ')
  throw mistake(`${describe(given)} fits ${found.length} workspaces. Give one of their ids for its name: ${ids}`)
}

export function listedAddress({ local, workspace, name }: NameInWorkspace): string {
  const found = storesOf(workspace).filter((store) => store.name === name)
  const home = describe(nameOf(local, workspace))
  if (found.length === 1) return found[0].address
  const addresses = found.map(({ address }) => address).join(', ')
  if (found.length > 1)
    throw mistake(
      `${found.length} stores of ${home} are named ${describe(name)}. Give one of their addresses: ${addresses}`,
    )
  if (workspace.storeManifests.some((manifest) => manifest.name === name))
    throw new PlaitError('ACCESS_DENIED', `The store ${describe(name)} is limited to other members of ${home}`)
  const hint = '"plaitdb sync" fetches new ones, and "plaitdb workspace create-store" makes one'
  throw new PlaitError('NOT_FOUND', `The workspace ${home} has no store ${describe(name)}. ${hint}`)
}

/** Gives nothing if the name starts with no workspace's. `at` finds a store that is on this device. */
export async function heldStore(
  peer: PlaitDB,
  given: string,
  at: (address: string) => StoreInfo | undefined,
): Promise<StoreInfo | undefined> {
  const split = await splitName(peer, given)
  const info = split && at(listedAddress(split))
  if (info || !split) return info
  throw new PlaitError('NOT_FOUND', `The store ${describe(given)} is not on this device. "plaitdb sync" fetches it`)
}

/** A store of its own with such a name would be taken for the workspace's. */
export async function refuseWorkspaceName(peer: PlaitDB, name: string): Promise<void> {
  if (await splitName(peer, name))
    throw mistake(`${describe(name)} is a name in a workspace. Use "plaitdb workspace create-store" for it`)
}

/** What may have been meant by a name that no store has. */
export async function hintFor(peer: PlaitDB, name: string): Promise<string | undefined> {
  const local = await localAccountIn(peer)
  if (!local) return undefined
  for (const workspace of local.workspaces.values()) {
    const home = nameOf(local, workspace)
    if (storesOf(workspace).some((store) => store.name === name))
      return `For that of a workspace, write ${describe(fullName(home, name))}`
    if (home === name) return 'That is a workspace, which "plaitdb workspace" works on'
  }
  return undefined
}

/** The workspace that a log is, or is a store of. The log need not be on this device. */
export async function homeOf(local: LocalAccount, root: string): Promise<LocalWorkspace | undefined> {
  const manifest = await new PeerLogs(local.device.peer).manifestOf(rootOf(parseAddress(`/plaitdb/${root}`)))
  const has = ({ log, storeManifests }: LocalWorkspace): boolean =>
    [log.manifest, ...storeManifests].some(({ cid }) => cid === root)
  return (manifest?.scope && local.homeOf(manifest)) || [...local.workspaces.values()].find(has)
}

export const hasAdopted = ({ adopted }: LocalAccount, root: string): boolean =>
  [...adopted.all.values()].some(({ manifest }) => manifest.cid === root)

/** Of logs that have a scope, the stores, each with its workspace if this account is in that. */
export async function withWorkspaces<Info extends StoreListing>(
  peer: PlaitDB,
  logs: readonly Info[],
): Promise<(Info & { workspace?: WorkspaceInfo })[]> {
  const local = await localAccountIn(peer)
  const stores: (Info & { workspace?: WorkspaceInfo })[] = []
  for (const info of logs.filter(({ type }) => type !== ACCOUNT_TYPE && type !== WORKSPACE_TYPE)) {
    const workspace = local && (await homeOf(local, parseAddress(info.address).root))
    stores.push(workspace ? { ...info, workspace: local.infoOf(workspace) } : info)
  }
  return stores.sort((left, right) => (left.workspace?.name ?? '').localeCompare(right.workspace?.name ?? ''))
}

/** Unlike `Workspace.open`, it does not wait for a peer. */
export async function openWorkspace(account: Account, workspace: LocalWorkspace): Promise<Workspace> {
  if (workspace.hasSynced || workspace.isRemoved) return Workspace.open(account, addressOf(workspace.log.manifest))
  const name = describe(nameOf(Account.localOf(account), workspace))
  throw new PlaitError('NOT_FOUND', `The workspace ${name} is not on this device yet. "plaitdb sync" fetches it`)
}

/** The accounts that may read a store, if it is one of a workspace. */
export async function membersOfStore(peer: PlaitDB, { address }: Store): Promise<Member[] | undefined> {
  const account = await openAccount(peer)
  const workspace = account && (await homeOf(Account.localOf(account), address.root))
  if (!workspace) return undefined
  const listing = [...workspace.listings.values()].find(({ manifest }) => manifest.cid === address.root)
  const limit: string[] = listing?.scope.members.map(keyToId) ?? []
  const members = await (await openWorkspace(account, workspace)).members()
  return members.filter(({ id }) => limit.length === 0 || limit.includes(id))
}
