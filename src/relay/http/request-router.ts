import type { IncomingMessage, ServerResponse } from 'node:http'
import type { WebSocket } from 'ws'
import { PlaitError, toPlaitError } from '../../base/errors.js'
import { RELAY } from '../../base/limits.js'
import { checkFunction, checkOptions } from '../../base/options/arguments.js'
import { type Hash, hashToCid } from '../../codec/cid.js'
import type { ConnectionHandler } from '../../sync/link/connection.js'
import { NodeConnection } from '../../transport/node-connection.js'
import { askForWebSocket, hostAndPort } from '../../transport/node-sockets.js'
import type { Accept } from '../../transport/transport.js'
import type { RelayContext } from '../context.js'
import { outOfScope, overLimit, stopping } from '../refusals.js'
import type { Tenants } from '../tenants/tenants.js'
import type { Refusal } from '../types.js'
import { type AuthResult, authorize, redacted } from './admission.js'
import type { Client } from './client.js'
import { clientAddressOf, networkOf } from './client-addresses.js'
import { Clients } from './clients.js'
import { type Pipeline, pipelineOf } from './middleware.js'
import { createRateLimiterPlugin, sayTooMany } from './rate-limiter.js'
import type { HttpRequest, Middleware } from './types.js'
import { Upgrade, Upgraders } from './websocket-handshake.js'

const ROOMS = '/yjs/'

/** The parts of the relay that the router hands requests to. */
export interface Hosts {
  tenants: Tenants
  peer: Accept
  /** `url` follows `/yjs/`. */
  yClient(client: Client, url: string): void
  /** Resolves to false for a path that it does not know. */
  route(url: string, request: IncomingMessage, response: ServerResponse): Promise<boolean>
}

class ClientConnection extends NodeConnection {
  readonly #client: Client
  readonly #refused: RelayContext['refused']
  readonly refuseStore: (open: number, openInAll: number) => PlaitError | undefined

  constructor(client: Client, refused: RelayContext['refused'], refuseStore: ClientConnection['refuseStore']) {
    super(client.socket, client.raw)
    this.#client = client
    this.#refused = refused
    this.refuseStore = refuseStore
  }

  get isHeld(): boolean {
    return this.#client.isHeld
  }

  get tenant(): string | undefined {
    return this.#client.tenant
  }

  override listen(handler: ConnectionHandler): void {
    const client = this.#client
    const message: ConnectionHandler['message'] = (data) => client.inTurn(data.length, () => handler.message(data))
    super.listen(client.tenant === undefined ? handler : { ...handler, message })
  }

  refuseLog(log: Hash): PlaitError | undefined {
    const { scope, address, tenant } = this.#client
    if (!scope || scope.stores.has(log)) return undefined
    const refusal = outOfScope('store')
    this.#refused({ ...refusal, client: address, tenant, store: hashToCid(log) })
    return refusal.error
  }

  broughtStore(): void {
    this.#client.charge(RELAY.messagesPerNewStore)
  }

  /** Its bytes were charged as they came. */
  broughtBlock(bytes: number): void {
    this.#client.charge(bytes / RELAY.blockBytesPerMessage - bytes / RELAY.bytesPerMessage)
  }
}

/** Takes every request and upgrade through the middleware and the admission, and hands it to its part of the relay. */
export class RequestRouter {
  readonly clients: Clients
  /** Unset until the relay has started, and once it drains or closes only its routes are used. */
  hosts: Hosts | undefined
  isClosing = false
  readonly #context: RelayContext
  readonly #upgraders: Upgraders
  readonly #pipeline: Pipeline
  readonly #upgrades = new WeakMap<HttpRequest, Upgrade>()
  readonly #addresses = new WeakMap<WebSocket, string>()

  constructor(context: RelayContext, isOverloaded: () => boolean) {
    this.#context = context
    this.clients = new Clients(context, isOverloaded)
    this.#upgraders = new Upgraders(context.limits.messageBytes, (refusal, socket) =>
      context.refused({ ...refusal, client: this.#addresses.get(socket) }),
    )
    const admission: Middleware = {
      id: 'admission',
      process: (request, _, next) => this.#admit(request as IncomingMessage, next),
    }
    this.#pipeline = pipelineOf([...this.#rateLimiter(), admission], context.middleware, context.report)
  }

  request(request: IncomingMessage, response: ServerResponse, next?: () => void): void {
    const url = this.#arrive(request)
    const passOn =
      next ?? ((): void => (url === undefined ? void response.writeHead(404).end() : askForWebSocket(response)))
    if (url === undefined) passOn()
    else this.#pipeline(request, response, async () => (await this.hosts?.route(url, request, response)) || passOn())
  }

  /** Gives false for one that is not under the relay's path. */
  upgrade(request: IncomingMessage, head: Buffer): boolean {
    const url = this.#arrive(request)
    if (url === undefined) return false
    const upgrade = new Upgrade(request, head, url, url.startsWith(ROOMS) ? 'y-websocket' : 'plaitdb', this.#upgraders)
    this.#upgrades.set(request, upgrade)
    this.#pipeline(request, upgrade.response, () =>
      this.hosts && !this.isClosing
        ? upgrade.complete((socket) => this.#enter(socket, request, url, upgrade))
        : upgrade.refuse(stopping()),
    )
    return true
  }

  /** Ends every WebSocket. */
  close(): Promise<void> {
    this.#upgraders.close()
    return this.clients.close()
  }

  /** Gives what follows the relay's path. Express takes the path of a mount out of `url`. */
  #arrive(request: IncomingMessage & HttpRequest & { originalUrl?: string }): string | undefined {
    const { path, trust } = this.#context
    const url = request.originalUrl ?? request.url ?? ''
    if (!url.startsWith(path) || /^[^/?]/.test(url.slice(path.length))) return undefined
    request.clientAddress = clientAddressOf(request, trust)
    return url.slice(path.length)
  }

  #rateLimiter(): Middleware[] {
    if (this.#context.rateLimit === false) return []
    const options = checkOptions('rateLimit', this.#context.rateLimit)
    checkFunction('onLimitReached', options.onLimitReached ?? sayTooMany)
    const limiter = createRateLimiterPlugin({
      ...options,
      onLimitReached: (request, response, context) => {
        const refusal = overLimit('rateLimit', `too many requests. Try again in ${context.retryAfter} s`)
        const isFromPage = this.#upgrades.has(request) && request.headers.origin !== undefined
        // A page cannot see the status of an upgrade.
        if (isFromPage && !options.onLimitReached) return this.#refuse(request, refusal)
        this.#context.refused({ ...refusal, client: request.clientAddress })
        return (options.onLimitReached ?? sayTooMany)(request, response, context)
      },
    })
    return [limiter]
  }

  async #admit(request: IncomingMessage, next: () => void): Promise<void> {
    const upgrade = this.#upgrades.get(request)
    if (!upgrade) return next()
    try {
      const result =
        this.clients.reserveConnection(request.socket, networkOf(request)) ?? (await authorize(request, this.#context))
      if ('reason' in result) return this.#refuse(request, result)
      upgrade.auth = result
    } catch (cause) {
      this.#context.report(redacted(cause, this.#context.jwt ? 'The check of a JWT' : 'The token function', request))
      const error = new PlaitError('UNREACHABLE', 'the relay could not check the token')
      return this.#turnAway(request, error)
    }
    if (await this.#joinTenant(request, upgrade.auth)) next()
  }

  /** Counts the socket for its tenant until it closes. Resolves to false if it was turned away. */
  async #joinTenant(request: IncomingMessage, auth: AuthResult): Promise<boolean> {
    if (auth.tenant === undefined) return true
    try {
      const hold = await (this.hosts as Hosts).tenants.connect(auth.tenant, auth)
      if ('reason' in hold) {
        this.#refuse(request, hold)
        return false
      }
      auth.rate = hold.tenant.rate
      if (request.socket.destroyed) hold.release()
      else request.socket.once('close', hold.release)
      return true
    } catch (cause) {
      if (!this.isClosing) this.#context.report(toPlaitError(cause, 'STORAGE_FAILED', 'Cannot load a tenant'))
      this.#turnAway(request, new PlaitError('UNREACHABLE', "the relay could not check the tenant's limits"))
      return false
    }
  }

  #refuse(request: HttpRequest, refusal: Refusal): void {
    this.#context.refused({ ...refusal, client: request.clientAddress })
    this.#turnAway(request as IncomingMessage, refusal.error)
  }

  /**
   * Releases the connection's reservation first: the refusal may be delayed, and a refused client must not keep an
   * authorised one out meanwhile.
   */
  #turnAway(request: IncomingMessage, error: PlaitError): void {
    this.clients.release(request.socket)
    this.#upgrades.get(request)?.refuse(error)
  }

  #enter(socket: WebSocket, request: IncomingMessage & HttpRequest, url: string, upgrade: Upgrade): void {
    const hosts = this.hosts as Hosts
    const auth = upgrade.auth as AuthResult
    const { clientAddress: address = '', socket: raw } = request
    const client = this.clients.add(socket, raw, { address, protocol: upgrade.protocol }, auth)
    this.#addresses.set(socket, address)
    if (upgrade.protocol === 'y-websocket') {
      hosts.yClient(client, url.slice(ROOMS.length))
      return
    }
    const connection = new ClientConnection(client, this.#context.refused, (open, openInAll) => {
      const refusal = this.clients.refusalOfStore(auth.isOperator ? 0 : open, openInAll)
      if (refusal) this.#context.refused({ ...refusal, client: address })
      return refusal?.error
    })
    const isDirect = raw.remoteAddress?.endsWith(address)
    client.session = hosts.peer(connection, isDirect ? hostAndPort(address, raw.remotePort) : address)
  }
}
