import type { Emitter } from '../base/emitter.js'
import type { PlaitError } from '../base/errors.js'
import type { Address } from '../log/format/address.js'
import type { ConnectionInfo } from '../transport/connection-info.js'
import type { HttpRequest, HttpResponse } from './http/types.js'
import type { RelayLimits } from './options.js'
import type { TenantStatus } from './tenants/types.js'

/** Something that a relay's options made it turn away. */
export interface Refusal {
  /**
   * The option or limit that did. `'removed'` is for a store that the operator has removed, `'scope'` for what a token
   * does not list, and `'tenant'` for another tenant's room.
   */
  reason:
    | keyof RelayLimits
    | 'token'
    | 'adminToken'
    | 'origins'
    | 'owners'
    | 'rateLimit'
    | 'removed'
    | 'scope'
    | 'tenant'
    | 'tenantBytes'
    | 'tenantStores'
    | 'tenantConnections'
  /** What the client is told. */
  error: PlaitError
  /** The client's IP address, unless it is a store that was refused. */
  client?: string
  /** The store's address, or its root alone. */
  store?: string
  /** The tenant whose limit it is, or whose client was refused. */
  tenant?: string
}

/** The events of a relay, with their arguments. */
export interface RelayEvents {
  connect: [connection: ConnectionInfo]
  disconnect: [connection: ConnectionInfo]
  /** A relay that this one dials has gone, or did not answer the first try. It is tried again. */
  unreachable: [connection: ConnectionInfo]
  /** A peer sent a pack that is invalid. */
  rejected: [address: string, error: PlaitError, peerId: string]
  refused: [refusal: Refusal]
  /** The operator has removed this root. If `wasStored` is false the relay held no such store, and only refuses it. */
  removed: [root: string, wasStored: boolean]
  /** The operator has readmitted this root. If `wasRemoved` is false, that changed nothing. */
  readmitted: [root: string, wasRemoved: boolean]
  /** Storage, a hook or middleware failed, or another relay refused this one. */
  error: [error: PlaitError]
}

export type Health = 'ok' | 'draining' | 'storage failed'

/** A store that a relay holds. */
export interface StoreStatus {
  address: string
  name: string
  type: string
  private: boolean
  /** The ids by which `owners` admits it: its owners, then its first admins, up to ten. */
  owners: string[]
  /** The tenant that it counts against, if any. */
  tenant: string | undefined
  /** What counts against its quota. */
  bytes: number
  /** The connections to this relay that have it open. */
  peers: number
}

/** The options of `relay.status()`. */
export interface StatusOptions {
  /** Finds stores by a part of their name or tenant, or by the start of their root, address or owner, in any case. */
  search?: string
  /** The `next` of a search that stopped early, to go on from there. */
  after?: string
}

/** What a search of a relay's stores has found. */
export interface StoreSearch {
  text: string
  /** Up to 200, in the order of their roots. */
  stores: StoreStatus[]
  /** The root, if `text` is the whole root or address of a removed store. */
  removed: string | undefined
  /** Set if the search stopped early. Pass it as `after` to search the rest. */
  next: string | undefined
}

/** An incoming connection. */
export interface ClientStatus {
  address: string
  protocol: 'plaitdb' | 'y-websocket'
  /** What a peer calls itself. Nothing proves it. */
  peerId: string | undefined
  since: Date
  receivedBytes: number
  sentBytes: number
}

/** A relay's figures. In a cluster, `stores` and `bytes` are those of the database, and the rest this relay's. */
export interface RelayFigures {
  since: Date
  draining: boolean
  stores: number
  bytes: number
  /** The logs and the rooms in memory. */
  loaded: number
  rooms: number
  /** Estimates in bytes of what it holds, and the `capacity` that `limits.memoryBytes` leaves for their sum. */
  memory: Record<'connections' | 'buffers' | 'logs' | 'rooms' | 'capacity', number>
  connections: Record<ClientStatus['protocol'], number>
  receivedBytes: number
  sentBytes: number
  receivedMessages: number
  /** The relays that this one dials. */
  peers: { url: string; status: ConnectionInfo['status']; error: string | undefined }[]
  /** How long clients have been held back for their rate, in all. */
  slowedMs: number
  refusals: Partial<Record<Refusal['reason'], number>>
  rejectedPacks: number
  errors: number
}

/** What the status page shows. */
export interface RelayStatus extends RelayFigures {
  id: string
  limits: RelayLimits
  /** The 200 largest. */
  largestStores: StoreStatus[]
  /** How many roots the operator has removed, and the first 200 of them. */
  removed: { count: number; roots: string[] }
  /** Set if `search` was given. */
  search?: StoreSearch
  /** The 200 with the most bytes. */
  tenants: TenantStatus[]
  /** The 200 with the most traffic. */
  busiestClients: ClientStatus[]
}

/** A running relay. */
export interface Relay {
  /**
   * The URL that peers connect to, without the token. On a server of your own it is `''` until that listens on a port.
   */
  readonly url: string
  /** The id that signs what y-websocket clients write. A store grants it write access to become a room. */
  readonly id: string
  readonly events: Emitter<RelayEvents>
  /** Incoming connections of peers that are online, and outgoing ones whatever their state. */
  readonly connections: ConnectionInfo[]
  /** How many logs are in memory. */
  readonly loaded: number
  /** How many y-websocket rooms are in memory. */
  readonly rooms: number
  /** The address of a named room's store, which peers can read. */
  addressOf(room: string): Promise<string>
  /** Answers a plain request on a server of your own. One that is not the relay's goes to `next`, if that is given. */
  handle(request: HttpRequest, response: HttpResponse, next?: () => void): void
  status(options?: StatusOptions): Promise<RelayStatus>
  /** Serves new connections with this certificate and key, in PEM. Throws for a bad pair, and keeps the old one. */
  setTls(tls: { cert: string | Uint8Array; key: string | Uint8Array }): void
  /** Erases a store, given by its address or root, and refuses it from then on. Resolves to whether it was there. */
  remove(address: string | Address): Promise<boolean>
  /** Lets devices bring a removed store back. */
  readmit(address: string | Address): Promise<void>
  /** Takes no new clients, sends the others away a few at a time, waits for `peers` to catch up, and closes. */
  drain(options?: { timeout?: number }): Promise<void>
  /** Closes all connections, finishes the writes that were accepted, and releases the storage. */
  close(): Promise<void>
}
