import { encodeScope, type StoreScope } from '../../access/roster/scope.js'
import { fromBinary, NO_BINARY } from '../../codec/bytes.js'
import type { PublicKey } from '../../crypto/backend.js'
import type { Identity } from '../../crypto/identity/identity.js'
import { createManifest, MANIFEST_SALT_BYTES, type Manifest, type ManifestFields } from '../../log/format/manifest.js'

export const ACCOUNT_TYPE = 'plaitdb-account'
export const WORKSPACE_TYPE = 'plaitdb-workspace'

type Named = Pick<ManifestFields, 'name' | 'type' | 'typeVersion'>

function manifestOf(named: Named, owner: PublicKey, salt: Uint8Array, scope: Uint8Array): Manifest {
  const access = { owner: [owner], admin: [], write: [], anyone: false }
  return createManifest({ ...named, access, meta: undefined, salt: salt.slice(0, MANIFEST_SALT_BYTES), scope })
}

/** The phrase alone gives it, and an account's id does not. */
export function accountManifest(phrase: Identity): Manifest {
  const named = { name: 'account', type: ACCOUNT_TYPE, typeVersion: 1 }
  return manifestOf(
    named,
    phrase.signer.publicKey,
    phrase.derive('account', NO_BINARY),
    encodeScope({ kind: 'account' }),
  )
}

/** The workspace's name is in its log, where it is encrypted. */
export function workspaceManifest(owner: PublicKey, salt: Uint8Array): Manifest {
  const named = { name: 'workspace', type: WORKSPACE_TYPE, typeVersion: 1 }
  return manifestOf(named, owner, salt, encodeScope({ kind: 'workspace' }))
}

/** The workspace that a phrase of its own owns. */
export const manifestOwnedBy = (phrase: Identity): Manifest =>
  workspaceManifest(phrase.signer.publicKey, phrase.derive('workspace', NO_BINARY))

/** It holds nothing random, so that devices which are apart make the same one. */
export function storeManifest(
  workspace: Manifest,
  named: Named,
  limits: Pick<StoreScope, 'members' | 'rules'>,
): Manifest {
  const scope = encodeScope({ kind: 'store', workspace: workspace.id, members: limits.members, rules: limits.rules })
  const { name, type, typeVersion } = named
  return manifestOf({ name, type, typeVersion }, workspace.access.owner[0], fromBinary(workspace.id), scope)
}
