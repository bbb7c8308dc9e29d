/** What all stores and connections of one tenant may take together. One that is left out is no limit. */
export interface TenantLimits {
  /** Of its stores, with their files. */
  bytes?: number
  /** Named rooms count too. */
  stores?: number
  connections?: number
  /** Its connections are slowed beyond that. */
  messagesPerSecond?: number
}

/** What a token lets its client do. */
export interface TokenGrant {
  /** When the connection is closed: a `Date`, or milliseconds since 1970. */
  expires?: Date | number
  /** Whose connection it is. The stores that it brings count against this tenant. */
  tenant?: string
  /** Replaces the tenant's limits. Without it they stay as they are. */
  limits?: TenantLimits
  /** Addresses or roots. With this or `rooms`, the token reaches only what the two list. */
  stores?: readonly string[]
  /** Names of y-websocket rooms. One that ends in `*` stands for all that begin with the rest. */
  rooms?: readonly string[]
}

/** How a relay checks JSON Web Tokens. Give one of `secret`, `publicKey` and `jwksUrl`. */
export interface JwtOptions {
  /** For HS256, HS384 and HS512. At least 32 bytes. */
  secret?: string | Uint8Array
  /** An RSA, EC or Ed25519 key, or a certificate, in PEM. */
  publicKey?: string | Uint8Array
  /** Where the issuer publishes its keys. It needs `issuer` or `audience`. */
  jwksUrl?: string
  /** `iss` must be one of these. */
  issuer?: string | readonly string[]
  /** `aud` must have one of these. */
  audience?: string | readonly string[]
  /** The claim that names the tenant, which every token must then have. The default is `tenant`, if a token has it. */
  tenantClaim?: string
}

/** What a tenant uses. In a cluster, the figures are those of all relays. */
export interface TenantStatus {
  tenant: string
  stores: number
  bytes: number
  connections: number
  limits: TenantLimits
}
