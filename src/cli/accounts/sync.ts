// Syncs an account and its workspaces, and fetches the stores that they list.

import type { StoreListing } from '../../accounts/index.js'
import type { LocalAccount } from '../../accounts/local/local-account.js'
import type { LocalWorkspace } from '../../accounts/local/local-workspace.js'
import { describe } from '../../base/errors.js'
import { addressOf, looksLikeAddress, parseAddress } from '../../log/format/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { NetworkFlags } from '../flags.js'
import { TYPES } from '../local-peer.js'
import type { Route } from '../network.js'
import { fullName, warn } from '../output.js'
import { SyncRun } from '../sync-run.js'
import { hasAdopted, homeOf, listedAddress, localAccountIn, nameOf, splitName, storesOf } from './lookup.js'
import { accountRoute, routeWithin, storeRoute, workspaceRoute } from './relays.js'

type Owner = LocalAccount | LocalWorkspace

function syncLog(run: SyncRun, { log }: Owner, route: Route): Promise<string[]> {
  const name = route.workspace === undefined ? '(account)' : fullName(route.workspace, '')
  const exchange = async (): Promise<unknown> => route.synced?.()
  return run.log({ address: addressOf(log.manifest), name, count: () => log.state.count, exchange }, route)
}

async function syncListed(
  run: SyncRun,
  stores: readonly StoreListing[],
  routeOf: (root: string) => Promise<Route>,
): Promise<void> {
  const held = new Map((await run.peer.listStores()).map((info) => [info.address, info]))
  for (const { address, name, type } of stores.filter((store) => !run.hasTried(store.address))) {
    if (TYPES.includes(type))
      await run.store(held.get(address) ?? { address }, await routeOf(parseAddress(address).root))
    else warn(`${describe(name)} is left out, since only its app knows the type ${describe(type)}`)
  }
}

export async function syncWorkspace(
  run: SyncRun,
  local: LocalAccount,
  workspace: LocalWorkspace,
  route: Route,
): Promise<void> {
  const urls = await syncLog(run, workspace, route)
  const name = nameOf(local, workspace)
  if (workspace.isRemoved && local.issuer)
    warn(`This account was removed from ${describe(name)}. What is on this device stays`)
  if (urls.length === 0) return
  // One who was removed can read no new store.
  const held = new Set((await run.peer.listStores()).map(({ address }) => address))
  const stores = storesOf(workspace).filter(({ address }) => !workspace.isRemoved || held.has(address))
  await syncListed(run, stores, async () => ({ ...route, urls, workspace: name, remember: async () => {} }))
}

/** `--peer` is meant for the account, and with `isForAll` also for workspaces that have relays of their own. */
export async function syncAccount(run: SyncRun, local: LocalAccount, isForAll: boolean): Promise<void> {
  const { peer, flags } = run
  const before = local.current
  const isReached = (await syncLog(run, local, await accountRoute(local, flags))).length > 0
  if (!local.issuer) warn('This device was removed from its account. What is on it stays')
  for (const workspace of new Set([...before, ...local.current]))
    await syncWorkspace(run, local, workspace, await (isForAll ? workspaceRoute : routeWithin)(local, workspace, flags))
  const adopted = Array.from(local.adopted.all.values(), ({ manifest }) => ({
    ...manifest,
    address: addressOf(manifest),
  }))
  if (isReached && local.issuer)
    await syncListed(run, adopted, (root) => storeRoute(peer, root, isForAll ? flags : { ...flags, peer: undefined }))
}

export async function syncAccountIn(run: SyncRun): Promise<void> {
  const local = await localAccountIn(run.peer)
  if (local) await syncAccount(run, local, true)
  else warn('Some stores belong to an account that this device is not in. "plaitdb account recover" adds it')
}

/** Resolves to whether the address is the account's or a workspace's own. */
export async function syncIfOwnLog(run: SyncRun, address: string): Promise<boolean> {
  const local = await localAccountIn(run.peer)
  if (!local) return false
  const isAt = ({ log }: Owner): boolean => addressOf(log.manifest) === address
  const workspace = [...local.workspaces.values()].find(isAt)
  if (workspace) await syncWorkspace(run, local, workspace, await workspaceRoute(local, workspace, run.flags))
  else if (isAt(local)) await syncAccount(run, local, false)
  return workspace !== undefined || isAt(local)
}

/** The address of a store that is not on this device. Its workspace may have listed it since the last sync. */
export async function addressToFetch(peer: PlaitDB, given: string, flags: NetworkFlags): Promise<string | undefined> {
  const run = new SyncRun(peer, flags)
  if (!looksLikeAddress(given)) {
    const split = await splitName(peer, given)
    if (split) await syncLog(run, split.workspace, await workspaceRoute(split.local, split.workspace, flags))
    return split && listedAddress(split)
  }
  const { root } = parseAddress(given)
  const local = flags.peer ? undefined : await localAccountIn(peer)
  if (local && !hasAdopted(local, root) && !(await homeOf(local, root))) {
    await syncLog(run, local, await accountRoute(local, flags))
    for (const workspace of local.current) await syncLog(run, workspace, await workspaceRoute(local, workspace, flags))
  }
  return given
}
