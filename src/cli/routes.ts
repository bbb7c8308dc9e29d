// Chooses the peers of a store: its own, or those of its workspace or account.

import type { CidText } from '../codec/cid.js'
import { PeerLogs } from '../peer/peer-logs.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import type { NetworkFlags } from './flags.js'
import { plainRoute, type Route } from './network.js'

const loadRelays = (): Promise<typeof import('./accounts/relays.js')> => import('./accounts/relays.js')

/** A store that is not here, or whose log cannot be read, may be an account's too. */
async function mayBeOfAccount(peer: PlaitDB, root: string): Promise<boolean> {
  const logs = new PeerLogs(peer)
  const manifest = await logs.manifestOf(root as CidText)
  if (!manifest || manifest.scope) return true
  return logs.withLog(manifest, async (log) => log.permissions.hasRoster).catch(() => true)
}

export async function routeOf(peer: PlaitDB, root: string, flags: NetworkFlags): Promise<Route> {
  const needsAccount = peer.openStores.account !== undefined || (await mayBeOfAccount(peer, root))
  return needsAccount ? (await loadRelays()).storeRoute(peer, root, flags) : plainRoute(flags, root)
}

/** For fetching the files of these stores, or of all, from the peers that were given. */
export async function routeOfAll(
  peer: PlaitDB,
  addresses: readonly string[] | undefined,
  flags: NetworkFlags,
): Promise<Route | undefined> {
  return addresses && (await loadRelays()).routeOfOnly(peer, addresses, flags)
}
