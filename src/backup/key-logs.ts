// A store of a workspace, or one that an account has adopted, cannot be read without other logs, which hold its keys.
import { decodeScope } from '../access/roster/scope.js'
import { hashToCid } from '../codec/cid.js'
import type { PublicKey } from '../crypto/backend.js'
import { addressOf } from '../log/format/address.js'
import type { Manifest } from '../log/format/manifest.js'
import type { LogState } from '../log/state.js'
import type { PeerLogs } from '../peer/peer-logs.js'

/** The addresses of those on this device: the logs of the stores' workspaces, and that of this device's account. */
export async function keyLogsOf(
  logs: PeerLogs,
  stores: readonly { manifest: Manifest; state: LogState }[],
): Promise<string[]> {
  const device = logs.context.identity.signer.publicKey
  const found = new Set<string>()
  const accounts = new Set<PublicKey | undefined>()
  for (const { manifest, state } of stores.filter(({ state }) => state.permissions.hasRoster)) {
    const scope = decodeScope(manifest.scope)
    const workspace = scope.kind === 'store' && (await logs.manifestOf(hashToCid(scope.workspace)))
    if (workspace) found.add(addressOf(workspace))
    accounts.add(state.permissions.roster?.accountOf(device))
  }
  accounts.delete(undefined)
  if (accounts.size === 0) return [...found]
  for (const manifest of await logs.map(undefined, (cid) => logs.manifestOf(cid).catch(() => undefined))) {
    if (manifest && accounts.has(manifest.access.owner[0]) && decodeScope(manifest.scope).kind === 'account')
      found.add(addressOf(manifest))
  }
  return [...found]
}
