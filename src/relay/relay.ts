import type { IncomingMessage, ServerResponse } from 'node:http'
import { within } from '../base/async/waiting.js'
import { Emitter } from '../base/emitter.js'
import { PlaitError, toPlaitError } from '../base/errors.js'
import { RELAY } from '../base/limits.js'
import { checkDuration, checkKnownOptions } from '../base/options/arguments.js'
import { toHex } from '../codec/bytes.js'
import { cidToHash, type Hash, hashToCid } from '../codec/cid.js'
import { type Address, addressOf, parseAddress } from '../log/format/address.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { type ConnectionInfo, Network } from '../transport/network.js'
import { nodeTransport } from '../transport/node-sockets.js'
import type { Accept, Listener } from '../transport/transport.js'
import { Hosting } from './hosting/hosting.js'
import { Policy } from './hosting/policy.js'
import { UsageTracker } from './hosting/usage.js'
import { RequestRouter } from './http/request-router.js'
import { route } from './http/routes.js'
import { RelayServer } from './http/server.js'
import { Monitor } from './monitor.js'
import type { RelayOptions } from './options.js'
import { RoomManager } from './rooms/room-manager.js'
import { checkExposure, checkSettings, SELF, type Settings } from './settings.js'
import { openStorageBackend, type StorageBackend } from './storage/backend.js'
import { type SharedStorageViews, sharedViewsOf } from './storage/shared.js'
import type { Refusal, Relay, RelayEvents, RelayStatus } from './types.js'

/** What is made, and so checked, before any storage is touched. */
interface Frontend {
  settings: Settings
  events: Emitter<RelayEvents>
  router: RequestRouter
  server: RelayServer
}

function idOf(address: string | Address): Hash {
  return (typeof address === 'string' && cidToHash(address)) || (cidToHash(parseAddress(address).root) as Hash)
}

class RunningRelay implements Relay {
  readonly id: string
  readonly events: Emitter<RelayEvents>
  readonly #frontend: Frontend
  readonly #storageBackend: StorageBackend
  readonly #usageTracker: UsageTracker
  readonly #hosting: Hosting
  readonly #roomManager: RoomManager
  readonly #network: Network
  readonly #monitor: Monitor
  #draining: Promise<void> | undefined
  #closing: Promise<void> | undefined

  /** `peer` is offline, and has the relay's identity and the storage view `forRooms`. */
  constructor(
    frontend: Frontend,
    storageBackend: StorageBackend,
    { forLogs: storage }: SharedStorageViews,
    peer: PlaitDB,
  ) {
    const { settings, events, router } = frontend
    const { runtime } = settings
    const { identity } = peer
    const { signer } = identity
    const report = (error: PlaitError): unknown => events.emit('error', error)
    const refused = (refusal: Refusal): unknown => events.emit('refused', refusal)
    const usageTracker = new UsageTracker(storage, storageBackend.usageSource, runtime)
    const owners = settings.owners && new Set(settings.owners.map((key) => (key === SELF ? signer.publicKey : key)))
    const policy = new Policy({ ...settings, storage, usageTracker, identity, owners, refused })
    const hosting = new Hosting({
      ...settings,
      peerId: `relay-${toHex(runtime.randomBytes(8))}`,
      storage,
      usageTracker,
      policy,
      isShared: storageBackend.storage.watch !== undefined,
      report,
      rejected: ({ manifest }, error, peerId) => events.emit('rejected', addressOf(manifest), error, peerId),
    })
    const roomManager = new RoomManager({ ...settings, peer, hosting, policy, report, refused })
    const transport = settings.transport ?? { dial: nodeTransport.dial, listen: (_, accept) => this.#listen(accept) }
    peer.events.on('error', report)
    this.id = identity.id
    this.events = events
    this.#frontend = frontend
    this.#storageBackend = storageBackend
    this.#usageTracker = usageTracker
    this.#hosting = hosting
    this.#roomManager = roomManager
    this.#network = new Network(
      async () => hosting.syncManager,
      transport,
      runtime,
      events,
      (connection) => {
        if (connection.direction === 'incoming' || this.#closing) return
        if (connection.status === 'online') void hosting.mirroring.pushAll()
        else if (connection.status === 'offline') events.emit('unreachable', connection)
      },
    )
    this.#monitor = new Monitor(this, { ...settings, storage, usageTracker, hosting, roomManager, router })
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
    const { port, host, targets } = this.#frontend.settings
    await this.#usageTracker.start((error) =>
      this.events.emit('error', toPlaitError(error, 'STORAGE_FAILED', 'Cannot count the stores')),
    )
    await this.#network.listen({ port, host })
    for (const target of targets) this.#network.dial(target)
  }

  readonly addressOf = async (room: string): Promise<string> => addressOf(this.#roomManager.manifestOf(room))

  readonly handle: Relay['handle'] = (request, response, next) =>
    this.#frontend.router.request(request as IncomingMessage, response as ServerResponse, next)

  readonly status = async (): Promise<RelayStatus> => this.#checkOpen() ?? this.#monitor.status()

  readonly remove = async (address: string | Address): Promise<boolean> => {
    const id = this.#checkOpen() ?? idOf(address)
    const wasStored = await this.#hosting.remove(id)
    this.events.emit('removed', hashToCid(id))
    return wasStored
  }

  readonly readmit = async (address: string | Address): Promise<void> =>
    this.#checkOpen() ?? this.#hosting.readmit(idOf(address))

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
    const { router, server, settings } = this.#frontend
    const context = {
      ...this,
      adminToken: settings.adminToken,
      figures: () => this.#monitor.figures,
      health: () => this.#monitor.health(),
      refused: (refusal: Refusal) => this.events.emit('refused', refusal),
    }
    router.hosts = {
      peer: accept,
      yClient: (client, url) => this.#roomManager.accept(client, url),
      route: (url, request, response) => route(url, request, response, context),
    }
    return { url: await server.start(), close: () => server.close() }
  }

  async #drain(timeoutMs: number): Promise<void> {
    const { router, settings } = this.#frontend
    const finish = async (): Promise<void> => {
      await router.clients.drain(timeoutMs)
      await this.#roomManager.close()
      await this.#hosting.quiet()
    }
    router.isClosing = true
    await within(settings.runtime, timeoutMs, finish())
    await this.close()
  }

  async #shutDown(): Promise<void> {
    const reason = new PlaitError('CLOSED', 'The relay has stopped')
    this.#frontend.router.isClosing = true
    this.#usageTracker.close()
    await Promise.all([this.#roomManager.close(), this.#network.close(reason), this.#hosting.close()])
    await this.#storageBackend.close()
  }
}

/** Starts a peer that stores, checks and serves the logs of other peers. */
export async function createRelay(options?: RelayOptions): Promise<Relay> {
  const settings = checkSettings(options)
  const events: Emitter<RelayEvents> = new Emitter((error) => events.emit('error', error))
  const router = new RequestRouter(settings, {
    isOverloaded: () => sharedViews.calls > RELAY.storageCalls,
    refused: (refusal) => events.emit('refused', refusal),
    report: (error) => events.emit('error', error),
  })
  const frontend = { settings, events, router, server: new RelayServer(settings, router) }
  const storageBackend = await openStorageBackend(settings, settings.fsync)
  const sharedViews = sharedViewsOf(storageBackend.storage)
  let relay: RunningRelay | undefined
  try {
    const peer = await PlaitDB.createInstance({
      runtime: settings.runtime,
      offline: true,
      storage: sharedViews.forRooms,
      durability: settings.fsync ? 'fsync' : 'process',
      identity: settings.identity,
      keystore: storageBackend.keystore,
    })
    checkExposure(settings, peer.identity.signer.publicKey)
    relay = new RunningRelay(frontend, storageBackend, sharedViews, peer)
    await relay.start()
    return relay
  } catch (error) {
    await (relay ?? storageBackend).close()
    throw error
  }
}
