import type { Runtime } from '../base/runtime.js'
import type { Identity } from '../crypto/identity/identity.js'
import type { ObjectStoreOptions } from '../storage/objects/options.js'
import type { Durability, Storage } from '../storage/storage.js'
import type { PeerTarget } from '../transport/target.js'
import type { Transport } from '../transport/transport.js'
import type { HttpRequest, HttpServer, Middleware, RateLimiterOptions } from './http/types.js'
import type { JwtOptions, TokenGrant } from './tenants/types.js'

/** `true` lets a client in, and an object lets it in on those terms. `false` or nothing refuses it. */
export type TokenVerdict = boolean | undefined | null | TokenGrant

/** Checks the token of each connection, which is `''` if it has none. If it throws, the client tries again later. */
export type TokenHook = (token: string, request: HttpRequest) => TokenVerdict | Promise<TokenVerdict>

/** What a relay takes from its clients. `Infinity` lifts a limit. */
export interface RelayLimits {
  /** Of a y-websocket client. The default is 16 MiB. A peer's messages are always at most 1 MiB + 1 KiB. */
  messageBytes: number
  /**
   * On one connection, which is slowed beyond that. Each 16 KiB counts as one more, and a new store as 20. The default
   * is 5,000.
   */
  messagesPerSecond: number
  /** The default is 50,000. */
  connections: number
  /** From one IPv4 address, or one IPv6 /64. The default is 8,192. */
  connectionsPerAddress: number
  /** The default is 10,000. */
  storesPerConnection: number
  /** The sum of those, for all connections. The default is 200,000. */
  openStores: number
  /** The default is 4 GiB. */
  storeBytes: number
  /** Of all stores. The default is 1 TiB. */
  totalBytes: number
  /** Of a document that y-websocket clients edit, which is in memory meanwhile. The default is 64 MiB. */
  roomBytes: number
  /** On its way in or out, for all clients. Beyond it those that hold the most are cut off. The default is 1 GiB. */
  bufferedBytes: number
  /**
   * Of the process, which connections, buffers, loaded logs and rooms share. At least 192 MiB. The default is 768 MiB,
   * or more if the `bufferedBytes`, `roomBytes`, `connections` and `openStores` that you set need it.
   */
  memoryBytes: number
}

/** The options of `createRelay`. */
export interface RelayOptions {
  /** Where logs are kept. The default is `./plaitdb-relay`. */
  directory?: string
  /** Hears how far the upgrade of a directory that PlaitDB 0.1.0 wrote has come. Not called if there is none. */
  onMigrationProgress?: (done: number, total: number) => void
  /** Keeps everything in this PostgreSQL database instead, which any number of relays may share. */
  postgres?: string
  /** Keeps the bytes of files and checkpoints in this S3-compatible bucket, such as `s3://bucket/prefix`. */
  objectStore?: string | ObjectStoreOptions
  /** The default is SQLite in `directory`. The relay does not close a storage that you give it. */
  storage?: 'memory' | Storage
  /** The default is `'fsync'`: what the relay acknowledges survives a power cut. PostgreSQL always flushes. */
  durability?: Durability
  /** Owns the named rooms. The default is made on first use, and kept with the logs. */
  identity?: Identity

  /** The default is 7420; 0 picks a free port. */
  port?: number
  /** The default is 127.0.0.1, which only this machine can reach. */
  host?: string
  /** Serves `wss://` with this certificate chain and key, in PEM. */
  tls?: { cert: string | Uint8Array; key: string | Uint8Array }
  /** Takes the WebSockets of your own server instead of listening. Pass its plain requests to `relay.handle`. */
  server?: HttpServer
  /** What all of the relay's URLs start with, such as `/sync`. */
  path?: string
  /** The proxies whose `X-Forwarded-For` is believed: addresses, CIDR ranges, `'loopback'` or `'uniquelocal'`. */
  trustProxy?: string | readonly string[]

  /** What a client must present: this token, one of these, or one that this function accepts. */
  token?: string | readonly string[] | TokenHook
  /** Lets in clients with a JSON Web Token, whose claims may name a tenant, its limits, and stores or rooms. */
  jwt?: JwtOptions
  /** Hosts only the stores of these identity ids. `'relay'` stands for its own, which owns the named rooms. */
  owners?: readonly string[]
  /** The web pages that may connect, such as `https://example.com`, or `'*'`. */
  origins?: readonly string[]
  /** Lets a relay that others can reach start with no `token`, `jwt` or `owners`. */
  open?: boolean
  /**
   * Opens the status page, the metrics and the removal of stores. As a token, it lifts the limits of one connection.
   */
  adminToken?: string

  limits?: Partial<RelayLimits>
  /** Of HTTP requests, upgrades included. The default is 30,000 a minute from one address. */
  rateLimit?: RateLimiterOptions | false
  /** Runs on each request and upgrade, by default after the built-in `'rateLimiter'` and `'admission'`. */
  middleware?: readonly Middleware[]

  /** Other relays, which get every log that this one holds, and supply those that it lacks. */
  peers?: readonly PeerTarget[]
  /** How long a log or a room stays in memory after the last device has left it. The default is 30,000. */
  idleMs?: number
  /** How long after an erasure or a compaction has reached it the relay removes the bytes. The default is 7 days. */
  pruneAfterMs?: number
  /** A link that is silent for three of these is taken for dead. The default is 10,000. */
  heartbeatMs?: number
  /** @internal */
  runtime?: Runtime
  /** @internal */
  transport?: Transport
}
