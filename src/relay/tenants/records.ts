// What a relay keeps about tenants in its storage: whose each store is, and each tenant's limits.
import { createHash } from 'node:crypto'
import { PlaitError } from '../../base/errors.js'
import type { CidText } from '../../codec/cid.js'
import { decodeText, encodeText } from '../../codec/utf8.js'
import { type Storage, wrapStorageErrors } from '../../storage/storage.js'
import { checkTenantLimits } from './grant.js'
import type { TenantLimits } from './types.js'

/** Which tenant each store counts against. */
export interface StoreTenants {
  get(store: CidText): Promise<string | undefined>
  /** The first for a store wins, also among relays. Resolves to the winner. */
  add(store: CidText, tenant: string): Promise<string>
  delete(store: CidText): Promise<void>
}

export interface TenantUsage {
  tenant: string
  stores: number
  bytes: number
}

/** What a tenant uses of one relay. */
export type Share = [tenant: string, connections: number, messagesPerSecond: number]

/** The database of a cluster, which adds up what the tenants use on all relays. */
export interface TenantSource extends StoreTenants {
  usageOf(tenants: string[]): Promise<TenantUsage[]>
  largest(count: number): Promise<TenantUsage[]>
  /** Replaces this relay's shares, and gives those of the other relays that have not expired. */
  exchange(relay: string, shares: Share[]): Promise<Share[]>
  /** The bytes stored under each name, as `Storage.manifest` gives them. */
  notes(names: string[]): Promise<(Uint8Array | undefined)[]>
}

export interface LimitsNote {
  limits: TenantLimits
  /** Those of a token that was issued earlier do not replace them. */
  issuedAt: number
}

/** A store's tenant is the one record of a log without a manifest, since only an append can lose a race. */
export function storedTenants(storage: Storage, fsync: boolean): StoreTenants {
  const logOf = (store: CidText): string => `tenant-${store}`
  const get = async (store: CidText): Promise<string | undefined> => {
    const range = { after: 0, upTo: 1, reverse: false, maxBytes: 1 }
    const [record] = await wrapStorageErrors(() => storage.read(logOf(store), range))
    return record && decodeText(record.bytes)
  }
  return {
    get,
    async add(store, tenant) {
      const commit = { after: 0, records: [{ end: 1, bytes: encodeText(tenant) }], index: [], state: undefined, fsync }
      return (await wrapStorageErrors(() => storage.append(logOf(store), commit)))
        ? tenant
        : ((await get(store)) ?? tenant)
    },
    delete: (store) => wrapStorageErrors(() => storage.drop(logOf(store))),
  }
}

/** A storage may put a name into a path, so the tenant's is hashed. */
export const limitsKey = (tenant: string): string => `limits-${createHash('sha256').update(tenant).digest('hex')}`

export const encodeLimits = (note: LimitsNote): Uint8Array => encodeText(JSON.stringify(note))

export function decodeLimits(bytes: Uint8Array | undefined): LimitsNote {
  if (!bytes) return { limits: {}, issuedAt: 0 }
  try {
    const { limits, issuedAt } = JSON.parse(decodeText(bytes))
    if (!Number.isFinite(issuedAt)) throw new Error('it has no time')
    return { limits: checkTenantLimits(limits), issuedAt }
  } catch (cause) {
    throw new PlaitError('DAMAGED', "A tenant's stored limits are damaged. A token with limits replaces them", {
      cause,
    })
  }
}
