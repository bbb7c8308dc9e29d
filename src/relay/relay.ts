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
import { Inventory } from './hosting/usage.js'
import { Door } from './http/request-router.js'
import { route } from './http/routes.js'
import { RelayServer } from './http/server.js'
import { Monitor } from './monitor.js'
import type { RelayOptions } from './options.js'
import { Gateway } from './rooms/room-manager.js'
import { checkExposure, checkSettings, SELF, type Settings } from './settings.js'
import { type Backing, openBacking } from './storage/backend.js'
import { type Sides, sidesOf } from './storage/shared.js'
import type { Refusal, Relay, RelayEvents, RelayStatus } from './types.js'

/** What is made, and so checked, before any storage is touched. */
interface Front {
  settings: Settings
  events: Emitter<RelayEvents>
  door: Door
  server: RelayServer
}

function idOf(address: string | Address): Hash {
  return (typeof address === 'string' && cidToHash(address)) || (cidToHash(parseAddress(address).root) as Hash)
}

class RunningRelay implements Relay {
  readonly id: string
  readonly events: Emitter<RelayEvents>
  readonly #front: Front
  readonly #backing: Backing
  readonly #inventory: Inventory
  readonly #hosting: Hosting
  readonly #gateway: Gateway
  readonly #network: Network
  readonly #monitor: Monitor
  #draining: Promise<void> | undefined
  #closing: Promise<void> | undefined

  /** `peer` is offline, and has the relay's identity and the side of storage that is for rooms. */
  constructor(front: Front, backing: Backing, { forLogs: storage }: Sides, peer: PlaitDB) {
    const { settings, events, door } = front
    const { runtime } = settings
    const { identity } = peer
    const { signer } = identity
    const report = (error: PlaitError): unknown => events.emit('error', error)
    const refused = (refusal: Refusal): unknown => events.emit('refused', refusal)
    const inventory = new Inventory(storage, backing.counting, runtime)
    const owners = settings.owners && new Set(settings.owners.map((key) => (key === SELF ? signer.publicKey : key)))
    const policy = new Policy({ ...settings, storage, inventory, identity, owners, refused })
    const hosting = new Hosting({
      ...settings,
      peerId: `relay-${toHex(runtime.randomBytes(8))}`,
      storage,
      inventory,
      policy,
      isShared: backing.storage.watch !== undefined,
      report,
      rejected: ({ manifest }, error, peerId) => events.emit('rejected', addressOf(manifest), error, peerId),
    })
    const gateway = new Gateway({ ...settings, peer, hosting, policy, report, refused })
    const transport = settings.transport ?? { dial: nodeTransport.dial, listen: (_, accept) => this.#listen(accept) }
    peer.events.on('error', report)
    this.id = identity.id
    this.events = events
    this.#front = front
    this.#backing = backing
    this.#inventory = inventory
    this.#hosting = hosting
    this.#gateway = gateway
    this.#network = new Network(
      async () => hosting.hub,
      transport,
      runtime,
      events,
      (connection) => {
        if (connection.direction === 'incoming' || this.#closing) return
        if (connection.status === 'online') void hosting.mirroring.pushAll()
        else if (connection.status === 'offline') events.emit('unreachable', connection)
      },
    )
    this.#monitor = new Monitor(this, { ...settings, storage, inventory, hosting, gateway, door })
  }

  get url(): string {
    return this.#front.server.url
  }

  get connections(): ConnectionInfo[] {
    return this.#network.connections
  }

  get loaded(): number {
    return this.#hosting.loadedCount
  }

  get rooms(): number {
    return this.#gateway.roomCount
  }

  async start(): Promise<void> {
    const { port, host, targets } = this.#front.settings
    await this.#inventory.start((error) =>
      this.events.emit('error', toPlaitError(error, 'STORAGE_FAILED', 'Cannot count the stores')),
    )
    await this.#network.listen({ port, host })
    for (const target of targets) this.#network.dial(target)
  }

  readonly addressOf = async (room: string): Promise<string> => addressOf(this.#gateway.manifestOf(room))

  readonly handle: Relay['handle'] = (request, response, next) =>
    this.#front.door.request(request as IncomingMessage, response as ServerResponse, next)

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
    const { door, server, settings } = this.#front
    const context = {
      ...this,
      adminToken: settings.adminToken,
      figures: () => this.#monitor.figures,
      health: () => this.#monitor.health(),
      refused: (refusal: Refusal) => this.events.emit('refused', refusal),
    }
    door.hosts = {
      peer: accept,
      guest: (client, url) => this.#gateway.accept(client, url),
      route: (url, request, response) => route(url, request, response, context),
    }
    return { url: await server.start(), close: () => server.close() }
  }

  async #drain(timeoutMs: number): Promise<void> {
    const { door, settings } = this.#front
    const finish = async (): Promise<void> => {
      await door.clients.drain(timeoutMs)
      await this.#gateway.close()
      await this.#hosting.quiet()
    }
    door.isClosing = true
    await within(settings.runtime, timeoutMs, finish())
    await this.close()
  }

  async #shutDown(): Promise<void> {
    const reason = new PlaitError('CLOSED', 'The relay has stopped')
    this.#front.door.isClosing = true
    this.#inventory.close()
    await Promise.all([this.#gateway.close(), this.#network.close(reason), this.#hosting.close()])
    await this.#backing.close()
  }
}

/** Starts a peer that stores, checks and serves the logs of other peers. */
export async function createRelay(options?: RelayOptions): Promise<Relay> {
  const settings = checkSettings(options)
  const events: Emitter<RelayEvents> = new Emitter((error) => events.emit('error', error))
  const door = new Door(settings, {
    isOverloaded: () => sides.calls > RELAY.storageCalls,
    refused: (refusal) => events.emit('refused', refusal),
    report: (error) => events.emit('error', error),
  })
  const front = { settings, events, door, server: new RelayServer(settings, door) }
  const backing = await openBacking(settings, settings.fsync)
  const sides = sidesOf(backing.storage)
  let relay: RunningRelay | undefined
  try {
    const peer = await PlaitDB.createInstance({
      runtime: settings.runtime,
      offline: true,
      storage: sides.forRooms,
      durability: settings.fsync ? 'fsync' : 'process',
      identity: settings.identity,
      keystore: backing.keystore,
    })
    checkExposure(settings, peer.identity.signer.publicKey)
    relay = new RunningRelay(front, backing, sides, peer)
    await relay.start()
    return relay
  } catch (error) {
    await (relay ?? backing).close()
    throw error
  }
}
