import type { Emitter } from '../base/emitter.js'
import type { PlaitError } from '../base/errors.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { Storage } from '../storage/storage.js'
import type { UsageTracker } from './hosting/usage.js'
import type { MemoryBudget } from './memory/memory-budget.js'
import type { Settings } from './settings.js'
import type { Tenants } from './tenants/tenants.js'
import type { Refusal, RelayEvents } from './types.js'

/** What all parts of a relay share: its settings, and the ways to tell its operator. */
export interface RelayContext extends Settings {
  memory: MemoryBudget
  events: Emitter<RelayEvents>
  report(error: PlaitError): void
  refused(refusal: Refusal): void
}

/** The same once the storage is open. */
export interface StorageContext extends RelayContext {
  storage: Storage
  identity: Identity
  usageTracker: UsageTracker
  tenants: Tenants
}
