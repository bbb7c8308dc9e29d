// The problem: a tenant's limits must hold for its stores whoever writes to them, and on every relay of a cluster, while
// a relay may know of far more tenants than are active.
//
// 1. A store's tenant is recorded before the store is, and never changes. A store that is there without one gets none.
// 2. A `Tenant` is in memory exactly while a connection or a loaded store holds it. Its limits are read by then, and its
//    usage is complete if it has a quota. So a write can be checked at once, with no read.
// 3. Of any other tenant, a single relay keeps two numbers, and a relay of a cluster nothing.
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { within } from '../../base/async/waiting.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import type { CidText } from '../../codec/cid.js'
import { type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { Refusal } from '../types.js'
import { ClusterCounts } from './cluster-counts.js'
import type { Grant } from './grant.js'
import {
  decodeLimits,
  encodeLimits,
  type LimitsNote,
  limitsKey,
  type StoreTenants,
  storedTenants,
  type TenantSource,
  type TenantUsage,
} from './records.js'
import type { RateContext } from './shared-rate.js'
import { NOWHERE, Tenant } from './tenant.js'
import type { TenantLimits, TenantStatus } from './types.js'

export interface TenantsContext extends RateContext {
  storage: Storage
  fsync: boolean
  /** Set in a cluster. */
  source: TenantSource | undefined
}

export type TenantFigures = Omit<TenantStatus, 'limits'>

/** Keeps a tenant in memory until `release` is called, exactly once. */
export interface TenantHold {
  tenant: Tenant
  release(): void
}

export function overTenantLimit(reason: Refusal['reason'], { name }: Tenant, message: string): Refusal {
  // The client may be another tenant's, so it is not told the name.
  return { reason, tenant: name, error: new PlaitError('LIMIT_EXCEEDED', `${message} (the limit ${reason})`) }
}

/** The tenants of a relay: whose each store is, what each uses, and what it may use. */
export class Tenants {
  readonly records: StoreTenants
  readonly #context: TenantsContext
  readonly #cluster: ClusterCounts | undefined
  readonly #held = new Map<string, Tenant>()
  readonly #usage = new Map<string, TenantUsage>()
  /** Of every store that has a tenant, or in a cluster of the loaded ones. */
  readonly #usageByStore = new Map<CidText, TenantUsage>()
  readonly #mutex = new KeyedMutex<string>()
  readonly #counted: Promise<void>
  /** Of a cluster, as of the last recount. */
  #largest: TenantUsage[] = []
  /** Tells that a single relay has counted all of its stores. */
  finishCount: () => void = () => {}

  constructor(context: TenantsContext) {
    const { source, storage, fsync, runtime } = context
    this.#context = context
    this.records = source ?? storedTenants(storage, fsync)
    this.#cluster = source && new ClusterCounts(source, this.#held, runtime)
    this.#counted = new Promise((resolve) => {
      this.finishCount = resolve
    })
  }

  /** The tenant of a store that is loaded. */
  of(store: CidText): Tenant | undefined {
    const usage = this.#usageByStore.get(store)
    return usage && this.#held.get(usage.tenant)
  }

  /** Counts a connection until it is released, or tells why the tenant may have no more. */
  async connect(name: string, grant: Grant): Promise<TenantHold | Refusal> {
    const { tenant, release } = await this.hold(name, grant)
    const { connections: limit = Infinity } = tenant.limits
    if (this.#connectionsOf(name) >= limit) {
      release()
      return overTenantLimit('tenantConnections', tenant, `this tenant may have ${limit} connections`)
    }
    tenant.connections++
    return {
      tenant,
      release: () => {
        tenant.connections--
        release()
      },
    }
  }

  async hold(name: string, grant?: Grant): Promise<TenantHold> {
    const tenant = this.#held.get(name) ?? new Tenant(this.#usageOf(name), this.#context)
    this.#held.set(name, tenant)
    tenant.holds++
    const release = (): void => {
      if (--tenant.holds > 0) return
      this.#held.delete(name)
      if (this.#cluster || tenant.usage.stores === 0) this.#usage.delete(name)
    }
    try {
      await this.#mutex.run(name, () => this.#prepare(tenant, grant))
      if (!this.#cluster && tenant.hasQuota && !tenant.isCounted) await this.#awaitCount(tenant)
      return { tenant, release }
    } catch (error) {
      release()
      throw error
    }
  }

  /** Holds a store's tenant, if it has one, for as long as the store is loaded. Resolves to the release. */
  async holdStore(store: CidText): Promise<(() => void) | undefined> {
    const name = await this.records.get(store)
    if (name === undefined) return undefined
    const { tenant, release } = await this.hold(name)
    this.#usageByStore.set(store, tenant.usage)
    return () => {
      if (this.#cluster) this.#usageByStore.delete(store)
      release()
    }
  }

  /** For the count at a single relay's start. */
  found(store: CidText, name: string | undefined): void {
    if (name !== undefined) this.#usageByStore.set(store, this.#usageOf(name))
  }

  /** Notes a change of a store's size, or with `stores` that it has come or gone. */
  add(store: CidText, stores: number, bytes: number): void {
    const usage = this.#usageByStore.get(store)
    if (!usage) return
    usage.stores += stores
    usage.bytes += bytes
    const added = this.#held.get(usage.tenant)?.added
    if (added) Object.assign(added, { stores: added.stores + stores, bytes: added.bytes + Math.max(0, bytes) })
  }

  async removed(store: CidText): Promise<void> {
    const usage = this.#usageByStore.get(store)
    this.#usageByStore.delete(store)
    if (usage?.stores === 0 && !this.#held.has(usage.tenant)) this.#usage.delete(usage.tenant)
    await this.records.delete(store)
    await this.#cluster?.refresh()
  }

  async recount(): Promise<void> {
    this.#largest = (await this.#context.source?.largest(RELAY.listedRows)) ?? []
  }

  /** Those with the most bytes, then those that only have connections here. It reads nothing. */
  largest(count: number): TenantFigures[] {
    const counted = new Set(this.#largest.map(({ tenant }) => tenant))
    // A full list of a cluster leaves tenants out, whose figures in memory may be incomplete.
    const rest = counted.size < count ? [...this.#usage.values()].filter(({ tenant }) => !counted.has(tenant)) : []
    return [...this.#largest, ...rest]
      .sort((one, other) => other.bytes - one.bytes)
      .slice(0, count)
      .map((usage) => ({ ...usage, connections: this.#connectionsOf(usage.tenant) }))
  }

  status(count: number): Promise<TenantStatus[]> {
    const limitsOf = async (name: string): Promise<TenantLimits> => (await this.#readLimits(name, true)).limits
    return Promise.all(this.largest(count).map(async (usage) => ({ ...usage, limits: await limitsOf(usage.tenant) })))
  }

  async close(): Promise<void> {
    await this.#cluster?.close()
  }

  #usageOf(tenant: string): TenantUsage {
    const usage = this.#usage.get(tenant) ?? { tenant, stores: 0, bytes: 0 }
    this.#usage.set(tenant, usage)
    return usage
  }

  #connectionsOf(name: string): number {
    return (this.#held.get(name)?.connections ?? 0) + (this.#cluster?.elsewhere(name).connections ?? 0)
  }

  async #prepare(tenant: Tenant, grant: Grant | undefined): Promise<void> {
    if (tenant.revision === 0 || grant?.limits) {
      tenant.limits = await this.#settleLimits(tenant.name, grant)
      tenant.revision++
    }
    await this.#cluster?.start()
    if (tenant.hasQuota && !tenant.isCounted) await this.#cluster?.count([tenant])
    tenant.shareRate(this.#cluster?.elsewhere(tenant.name) ?? NOWHERE)
  }

  async #awaitCount(tenant: Tenant): Promise<void> {
    tenant.isCounted = await within(this.#context.runtime, RELAY.hookMs, this.#counted)
    if (!tenant.isCounted) throw new PlaitError('TIMEOUT', 'The relay is still counting its stores')
  }

  /** The limits of the token that was issued last hold. One that does not tell when counts as issued now. */
  async #settleLimits(name: string, { limits, issuedAt }: Partial<Grant> = {}): Promise<TenantLimits> {
    const { storage, runtime } = this.#context
    const stored = await this.#readLimits(name, limits !== undefined)
    if (!limits || (issuedAt ?? Infinity) < stored.issuedAt) return stored.limits
    const isSame = stored.issuedAt > 0 && JSON.stringify(limits) === JSON.stringify(stored.limits)
    if (isSame && (issuedAt ?? 0) <= stored.issuedAt) return limits
    const note = encodeLimits({ limits, issuedAt: Math.min(issuedAt ?? Infinity, runtime.now()) })
    await wrapStorageErrors(() => storage.create(limitsKey(name), note))
    return limits
  }

  async #readLimits(name: string, mayBeDamaged: boolean): Promise<LimitsNote> {
    try {
      return decodeLimits(await wrapStorageErrors(() => this.#context.storage.manifest(limitsKey(name))))
    } catch (error) {
      if (mayBeDamaged && hasCode(error, 'DAMAGED')) return decodeLimits(undefined)
      throw error
    }
  }
}
