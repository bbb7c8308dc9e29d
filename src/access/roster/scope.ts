// The `scope` of a manifest of format 2, which says what the log is to an account or a workspace.
import { ACCOUNTS } from '../../base/account-limits.js'
import { malformed } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import { ByteReader, ByteWriter, NO_BYTES } from '../../codec/bytes.js'
import { type Hash, readHash } from '../../codec/cid.js'
import { type PublicKey, readPublicKey } from '../../crypto/backend.js'

const KINDS = ['account', 'workspace', 'store'] as const

export interface StoreScope {
  readonly kind: 'store'
  /** The hash of the workspace log's manifest. */
  readonly workspace: Hash
  /** The accounts that the store is limited to, in ascending order. Empty for a store of all members. */
  readonly members: readonly PublicKey[]
  /** A database's write rules, as a value. Empty if it has none. */
  readonly rules: Uint8Array
}

/** A log of format 1 has no scope in its manifest, and can hold statements only as an adopted store. */
export type Scope = { readonly kind: 'account' | 'workspace' | 'adopted' } | StoreScope

export function encodeScope(scope: { readonly kind: 'account' | 'workspace' } | StoreScope): Uint8Array {
  const writer = new ByteWriter().byte(KINDS.indexOf(scope.kind))
  if (scope.kind === 'store') {
    writer.binary(scope.workspace).list(scope.members, (account) => writer.binary(account))
    writer.block(scope.rules)
  }
  return writer.copy()
}

export function decodeScope(bytes: Uint8Array | undefined): Scope {
  if (!bytes) return { kind: 'adopted' }
  const reader = new ByteReader(bytes)
  const kind = KINDS[reader.bounded("the kind of a store's scope", KINDS.length - 1)]
  const scope: Scope =
    kind === 'store'
      ? {
          kind,
          workspace: readHash(reader),
          members: reader.list('members', ACCOUNTS.membersPerStore, () => readPublicKey(reader)),
          rules: reader.block('the write rules', FORMAT.manifestBytes),
        }
      : { kind }
  reader.end()
  if (scope.kind === 'store' && scope.members.some((account, at) => at > 0 && account <= scope.members[at - 1]))
    throw malformed("a store's members are not in ascending order")
  return scope
}

/** The write rules in a manifest, encoded. */
export function rulesIn(manifest: { readonly scope?: Uint8Array }): Uint8Array {
  const scope = decodeScope(manifest.scope)
  return scope.kind === 'store' ? scope.rules : NO_BYTES
}
