export type { ObjectStoreCredentials, ObjectStoreOptions } from '../storage/objects/options.js'
export { createRateLimiterPlugin } from './http/rate-limiter.js'
export type {
  HttpRequest,
  HttpResponse,
  HttpServer,
  Middleware,
  RateLimiterContext,
  RateLimiterOptions,
  RateLimitRecord,
} from './http/types.js'
export type { RelayLimits, RelayOptions, TokenHook, TokenVerdict } from './options.js'
export { createRelay } from './relay.js'
export { type Migration, type MigrationOptions, migrateRelay } from './storage/migrate-to-cluster.js'
export type { JwtOptions, TenantLimits, TenantStatus, TokenGrant } from './tenants/types.js'
export type {
  ClientStatus,
  Refusal,
  Relay,
  RelayEvents,
  RelayStatus,
  StatusOptions,
  StoreSearch,
  StoreStatus,
} from './types.js'
