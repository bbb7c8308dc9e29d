import type { IncomingMessage, ServerResponse } from 'node:http'
import { within } from '../base/async/waiting.js'
import { Emitter } from '../base/emitter.js'
import { PlaitError, toPlaitError } from '../base/errors.js'
import { RELAY } from '../base/limits.js'
import { checkDuration, checkKnownOptions } from '../base/options/arguments.js'
import { systemRuntime } from '../base/runtime.js'
import { hashToCid } from '../codec/cid.js'
import { VerifierThread } from '../crypto/verifier-thread.js'
import { type Address, addressOf } from '../log/format/address.js'
import { PlaitDB } from '../peer/plaitdb.js'
import type { Storage } from '../storage/storage.js'
import type { ConnectionInfo } from '../transport/connection-info.js'
import { Network } from '../transport/network.js'
import { nodeTransport } from '../transport/node-sockets.js'
import type { Accept, Listener } from '../transport/transport.js'
import type { RelayContext } from './context.js'
import { Hosting } from './hosting/hosting.js'
import { Policy } from './hosting/policy.js'
import { UsageTracker } from './hosting/usage.js'
import { RequestRouter } from './http/request-router.js'
import { route } from './http/routes.js'
import { RelayServer } from './http/server.js'
import { MemoryBudget } from './memory/memory-budget.js'
import { Monitor } from './monitor.js'
import type { RelayOptions } from './options.js'
import { RoomManager } from './rooms/room-manager.js'
import { checkExposure, checkSettings } from './settings.js'
import { openStorageBackend, type StorageBackend } from './storage/backend.js'
import { sharedViewsOf } from './storage/shared.js'
import { storeIdOf } from './store-id.js'
import { Tenants } from './tenants/tenants.js'
import type { Relay, RelayEvents } from './types.js'

/** What is made, and so checked, before any storage is touched. */
interface Frontend {
  context: RelayContext
  router: RequestRouter
  server: RelayServer
  isOverloaded(times?: number): boolean
}

class RunningRelay implements Relay {
  readonly id: string
  readonly events: Emitter<RelayEvents>
  readonly #frontend: Frontend
  readonly #storageBackend: StorageBackend
  readonly #usageTracker: UsageTracker
  readonly #tenants: Tenants
  readonly #hosting: Hosting
  readonly #roomManager: RoomManager
  readonly #network: Network
  readonly #monitor: Monitor
  readonly #verifier = new VerifierThread()
  #draining: Promise<void> | undefined
  #closing: Promise<void> | undefined

  /** `storage` is the view `forLogs`. `peer` is offline, and has the relay's identity and the view `forRooms`. */
  constructor(frontend: Frontend, storageBackend: StorageBackend, storage: Storage, peer: PlaitDB) {
    const { router, isOverloaded } = frontend
    const { runtime, events, report, fsync } = frontend.context
    const { identity } = peer
    const { usageSource } = storageBackend
    const tenants = new Tenants({ runtime, storage, fsync, isOverloaded, source: usageSource?.tenants })
    const usageTracker = new UsageTracker(storage, usageSource, tenants, runtime)
    const context = { ...frontend.context, storage, identity, usageTracker, tenants }
    const policy = new Policy(context)
    // Another runtime may run on a virtual clock, which a thread would not follow.
    const verify = runtime === systemRuntime ? this.#verifier.verify : undefined
    const hosting = new Hosting({ ...context, policy, verify, isShared: storageBackend.storage.watch !== undefined })
    const roomManager = new RoomManager({ ...context, peer, hosting, policy })
    const transport = context.transport ?? { dial: nodeTransport.dial, listen: (_, accept) => this.#listen(accept) }
    peer.events.on('error', report)
    this.id = identity.id
    this.events = events
    this.#frontend = frontend
    this.#storageBackend = storageBackend
    this.#usageTracker = usageTracker
    this.#tenants = tenants
    this.#hosting = hosting
    this.#roomManager = roomManager
    this.#network = new Network({
      runtime,
      transport,
      events,
      loadSyncManager: async () => hosting.syncManager,
      changed: (connection) => {
        if (connection.direction === 'incoming' || this.#closing) return
        if (connection.status === 'online') void hosting.mirroring.pushAll()
        else if (connection.status === 'offline') events.emit('unreachable', connection)
      },
    })
    this.#monitor = new Monitor({ ...context, relay: this, hosting, roomManager, router, storageBackend })
  }

  get url(): string {
    return this.#frontend.server.url
  }

  get connections(): ConnectionInfo[] {
    return this.#network.connections
  }

  get loaded(): number {
    return this.#hosting.loadedCount
  }

  get rooms(): number {
    return this.#roomManager.roomCount
  }

  async start(): Promise<void> {
    const { port, host, targets, report } = this.#frontend.context
    await this.#usageTracker.start((error) => report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot count the stores')))
    await this.#network.listen({ port, host })
    for (const target of targets) this.#network.dial(target)
    void this.#hosting.pruning.search()
  }

  readonly addressOf = async (room: string): Promise<string> => addressOf(this.#roomManager.manifestOf(room))

  readonly handle: Relay['handle'] = (request, response, next) =>
    this.#frontend.router.request(request as IncomingMessage, response as ServerResponse, next)

  readonly status: Relay['status'] = async (options) => this.#checkOpen() ?? this.#monitor.status(options)

  readonly setTls: Relay['setTls'] = (tls) => this.#checkOpen() ?? this.#frontend.server.setTls(tls)

  readonly remove = async (address: string | Address): Promise<boolean> => {
    const id = this.#checkOpen() ?? storeIdOf(address)
    const wasStored = await this.#hosting.remove(id)
    this.events.emit('removed', hashToCid(id), wasStored)
    return wasStored
  }

  readonly readmit = async (address: string | Address): Promise<void> => {
    const id = this.#checkOpen() ?? storeIdOf(address)
    const wasRemoved = await this.#monitor.stores.isRemoved(hashToCid(id))
    await this.#hosting.readmit(id)
    this.events.emit('readmitted', hashToCid(id), wasRemoved)
  }

  readonly drain: Relay['drain'] = async (options) => {
    const { timeout } = checkKnownOptions('options', options, ['timeout'])
    this.#draining ??= this.#drain(checkDuration('timeout', timeout, RELAY.drainMs))
    return this.#draining
  }

  readonly close = (): Promise<void> => {
    this.#closing ??= this.#shutDown()
    return this.#closing
  }

  #checkOpen(): undefined {
    if (this.#closing) throw new PlaitError('CLOSED', 'The relay has stopped')
  }

  async #listen(accept: Accept): Promise<Listener> {
    const { router, server } = this.#frontend
    const context = { ...this.#frontend.context, relay: this, monitor: this.#monitor }
    router.hosts = {
      tenants: this.#tenants,
      peer: accept,
      yClient: (client, url) => this.#roomManager.accept(client, url),
      route: (url, request, response) => route(url, request, response, context),
    }
    return { url: await server.start(), close: () => server.close() }
  }

  async #drain(timeoutMs: number): Promise<void> {
    const { router, context } = this.#frontend
    const finish = async (): Promise<void> => {
      await router.clients.drain(timeoutMs)
      await this.#roomManager.close()
      await this.#hosting.quiet()
    }
    router.isClosing = true
    await within(context.runtime, timeoutMs, finish())
    await this.close()
  }

  async #shutDown(): Promise<void> {
    const reason = new PlaitError('CLOSED', 'The relay has stopped')
    this.#frontend.router.isClosing = true
    this.#usageTracker.close()
    await Promise.all([this.#roomManager.close(), this.#network.close(reason), this.#hosting.close()])
    await this.#tenants.close()
    await this.#verifier.close()
    await this.#storageBackend.close()
  }
}

/** Starts a peer that stores, checks and serves the logs of other peers. */
export async function createRelay(options?: RelayOptions): Promise<Relay> {
  const settings = checkSettings(options)
  const events: Emitter<RelayEvents> = new Emitter((error) => events.emit('error', error))
  const context: RelayContext = {
    ...settings,
    memory: new MemoryBudget(settings.limits.memoryBytes),
    events,
    report: (error) => events.emit('error', error),
    refused: (refusal) => events.emit('refused', refusal),
  }
  const isOverloaded = (times = 1): boolean => sharedViews.calls > times * RELAY.storageCalls
  const router = new RequestRouter(context, isOverloaded)
  const frontend = { context, router, isOverloaded, server: new RelayServer(settings, router) }
  const storageBackend = await openStorageBackend(settings, settings.fsync)
  const sharedViews = sharedViewsOf(storageBackend.storage)
  let relay: RunningRelay | undefined
  try {
    const peer = await PlaitDB.createInstance({
      runtime: settings.runtime,
      offline: true,
      pruneAfterMs: settings.pruneAfterMs,
      storage: sharedViews.forRooms,
      durability: settings.fsync ? 'fsync' : 'process',
      identity: settings.identity,
      keystore: storageBackend.keystore,
    })
    checkExposure(settings, peer.identity.signer.publicKey)
    relay = new RunningRelay(frontend, storageBackend, sharedViews.forLogs, peer)
    await relay.start()
    storageBackend.keystore.reportLoss?.(events)
    storageBackend.reportTo?.(context.report)
    return relay
  } catch (error) {
    await (relay ?? storageBackend).close()
    throw error
  }
}
