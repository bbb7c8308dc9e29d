import { ignore, within } from '../../base/async/waiting.js'
import { LOCAL, RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { toHex } from '../../codec/bytes.js'
import { decodeLimits, limitsKey, type Share, type TenantSource } from './records.js'
import { type Elsewhere, NOWHERE, type Tenant } from './tenant.js'

/** Keeps the tenants that a relay has in memory up to date with the rest of its cluster. */
export class ClusterCounts {
  readonly #source: TenantSource
  readonly #tenants: ReadonlyMap<string, Tenant>
  readonly #runtime: Runtime
  readonly #relay: string
  readonly #timers = new Set<() => void>()
  #elsewhere = new Map<string, Elsewhere>()
  #starting: Promise<void> | undefined
  #exchanging: Promise<unknown> = Promise.resolve()
  #isClosed = false

  constructor(source: TenantSource, tenants: ReadonlyMap<string, Tenant>, runtime: Runtime) {
    this.#source = source
    this.#tenants = tenants
    this.#runtime = runtime
    this.#relay = toHex(runtime.randomBytes(8))
  }

  elsewhere(tenant: string): Elsewhere {
    return this.#elsewhere.get(tenant) ?? NOWHERE
  }

  /** Is first called when a tenant shows up, so that a cluster without any does none of this work. */
  start(): Promise<void> {
    this.#starting ??= this.#exchange().then(
      () => {
        this.#repeat(() => this.#exchange(), 0)
        this.#repeat(() => this.refresh(), RELAY.tenantCountPauses)
      },
      (error: unknown) => {
        this.#starting = undefined
        throw error
      },
    )
    return this.#starting
  }

  /** Reads the limits, which a token at another relay may have changed, and the usage. */
  async refresh(): Promise<void> {
    const tenants = [...this.#tenants.values()]
    if (tenants.length === 0) return
    const revisions = tenants.map(({ revision }) => revision)
    const notes = await this.#source.notes(tenants.map(({ name }) => limitsKey(name)))
    for (const [at, tenant] of tenants.entries()) {
      try {
        if (tenant.revision === revisions[at]) tenant.limits = decodeLimits(notes[at]).limits
      } catch {
        // The tenant keeps the limits that it had, and its next connection reports the damage.
      }
      if (!tenant.hasQuota) tenant.isCounted = false
    }
    await this.count(tenants.filter(({ hasQuota }) => hasQuota))
  }

  /** What this relay stores during the query is added, so until the next count it may be counted twice, but not missed. */
  async count(tenants: Tenant[]): Promise<void> {
    if (tenants.length === 0) return
    const before = tenants.map(({ added }) => ({ ...added }))
    const found = await this.#source.usageOf(tenants.map(({ name }) => name))
    for (const [at, tenant] of tenants.entries()) {
      for (const what of ['stores', 'bytes'] as const)
        tenant.usage[what] = found[at][what] + tenant.added[what] - before[at][what]
      tenant.isCounted = true
    }
  }

  /** Gives this relay's shares back at once. If that fails, they expire. */
  async close(): Promise<void> {
    this.#isClosed = true
    for (const cancel of this.#timers) cancel()
    if (!this.#starting) return
    const leaving = this.#exchanging.then(() => this.#source.exchange(this.#relay, [])).catch(ignore)
    await within(this.#runtime, LOCAL.closeGraceMs, leaving)
  }

  async #exchange(): Promise<void> {
    const own = [...this.#tenants.values()]
      .filter(({ connections }) => connections > 0)
      .map(({ name, connections, rate }): Share => [name, connections, Math.round(rate.recent)])
    const exchanging = this.#source.exchange(this.#relay, own)
    this.#exchanging = exchanging.catch(ignore)
    const shares = await exchanging
    this.#elsewhere = new Map()
    for (const [name, connections, messagesPerSecond] of shares) {
      const sum = this.elsewhere(name)
      this.#elsewhere.set(name, {
        relays: sum.relays + 1,
        connections: sum.connections + connections,
        messagesPerSecond: sum.messagesPerSecond + messagesPerSecond,
      })
    }
    for (const tenant of this.#tenants.values()) tenant.shareRate(this.elsewhere(tenant.name))
  }

  /** Waits at least `pauses` times as long as the work took, so that a slow count does not keep the database busy. */
  #repeat(work: () => Promise<void>, pauses: number, tookMs = 0): void {
    if (this.#isClosed) return
    const delayMs = Math.max(RELAY.tenantShareMs, Math.min(tookMs * pauses, RELAY.longestTenantCountMs))
    const cancel = this.#runtime.setTimer(delayMs, async () => {
      const started = this.#runtime.elapsed()
      this.#timers.delete(cancel)
      // While the database is away the last counts hold, and the calls that need it report that.
      const isDone = await work().then(() => true, ignore)
      this.#repeat(work, pauses, isDone ? this.#runtime.elapsed() - started : 0)
    })
    this.#timers.add(cancel)
  }
}
