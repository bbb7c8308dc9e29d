import { PlaitError } from '../base/errors.js'
import { checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import { hexToBinary } from '../codec/bytes.js'
import type { PublicKey } from '../crypto/backend.js'

/** Who may write to a new store, as identity ids. The lists are part of the store's address. */
export interface AccessOptions {
  /** The default is the first id in `write`. */
  owner?: string | readonly string[]
  admin?: readonly string[]
  /** `'*'` lets anyone write. The default is the peer's own identity. */
  write?: readonly string[]
}

/** The access that a manifest fixes. Each list is sorted, and a key appears only at its highest rank. */
export interface AccessList {
  readonly owner: readonly PublicKey[]
  readonly admin: readonly PublicKey[]
  readonly write: readonly PublicKey[]
  readonly anyone: boolean
}

/** Stands where a key would, in a grant to everyone. */
export const ANYONE = '*' as PublicKey

export function parseId(name: string, id: unknown): PublicKey {
  if (typeof id === 'string' && /^[0-9a-f]{64}$/i.test(id)) return hexToBinary(id) as PublicKey
  const isSecp256k1 = typeof id === 'string' && /^(04[0-9a-f]{128}|0[23][0-9a-f]{64})$/i.test(id)
  if (!isSecp256k1) throw invalidArgument(name, 'an identity id of 64 hex digits, such as peer.identity.id', id)
  const message = `${name} is an OrbitDB (secp256k1) key. PlaitDB uses Ed25519: pass the other peer's identity.id`
  throw new PlaitError('INVALID_ARGUMENT', message)
}

function parseIds(name: string, ids: unknown, allowAnyone = false): PublicKey[] {
  if (ids === undefined) return []
  if (!Array.isArray(ids)) throw invalidArgument(name, 'an array of identity ids', ids)
  return Array.from(ids).flatMap((id, index) =>
    allowAnyone && id === ANYONE ? [] : [parseId(`${name}[${index}]`, id)],
  )
}

/** Sorts the ranks and keeps each key at its highest, so that equal rights give equal bytes. */
export function normalizeAccess(list: AccessList): AccessList {
  const seen = new Set<PublicKey>()
  const unseen = (keys: readonly PublicKey[]): PublicKey[] =>
    keys.filter((key) => !seen.has(key) && seen.add(key)).sort()
  return { owner: unseen(list.owner), admin: unseen(list.admin), write: unseen(list.write), anyone: list.anyone }
}

export function accessFromOptions(given: AccessOptions | undefined, self: PublicKey): AccessList {
  // A misspelt list would silently give a store with other writers and another address. OrbitDB programs pass `type`.
  const options = checkKnownOptions('accessController', given, ['owner', 'admin', 'write', 'type'])
  const named = parseIds('owner', typeof options.owner === 'string' ? [options.owner] : options.owner)
  const admin = parseIds('admin', options.admin)
  const write = parseIds('write', options.write, true)
  const anyone = options.write?.includes(ANYONE) ?? false
  if (named.length === 0 && write.length === 0 && !anyone) write.push(self)
  return normalizeAccess({ owner: named.length > 0 ? named : write.slice(0, 1), admin, write, anyone })
}
