import type { TenantUsage } from './records.js'
import { type RateContext, SharedRate } from './shared-rate.js'
import type { TenantLimits } from './types.js'

/** What a tenant uses of the other relays of a cluster. */
export interface Elsewhere {
  relays: number
  connections: number
  messagesPerSecond: number
}

export const NOWHERE: Elsewhere = { relays: 0, connections: 0, messagesPerSecond: 0 }

/** A tenant that has a connection or a loaded store on this relay. */
export class Tenant {
  readonly usage: TenantUsage
  readonly rate: SharedRate
  /** What is reserved, and not stored yet. */
  readonly claimed = { stores: 0, bytes: 0 }
  /** All that this relay has added to `usage`. It never falls, so a count can tell what came while it ran. */
  readonly added = { stores: 0, bytes: 0 }
  limits: TenantLimits = {}
  /** Rises each time that this relay reads or writes the limits, so that a slower read can tell that it is stale. */
  revision = 0
  connections = 0
  /** Its connections, loaded stores, and those on their way in. */
  holds = 0
  /** Whether `usage` is complete. */
  isCounted = false

  constructor(usage: TenantUsage, context: RateContext) {
    this.usage = usage
    this.rate = new SharedRate(context)
  }

  get name(): string {
    return this.usage.tenant
  }

  get hasQuota(): boolean {
    return this.limits.bytes !== undefined || this.limits.stores !== undefined
  }

  /** This relay may use what the others leave of the rate, and always an even part, so that none is starved. */
  shareRate({ relays, messagesPerSecond: used }: Elsewhere): void {
    const { messagesPerSecond: limit = Infinity } = this.limits
    this.rate.perSecond = Math.max(limit - used, limit / (relays + 1))
  }
}
