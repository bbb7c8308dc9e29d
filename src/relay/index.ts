import { resolve } from 'node:path'
import { checkDuration, checkOptions, checkText, invalidArgument } from '../base/arguments.js'
import { Emitter } from '../base/emitter.js'
import { PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { type Runtime, systemRuntime } from '../base/runtime.js'
import { toHex } from '../codec/bytes.js'
import { Identity } from '../crypto/identity.js'
import { Address } from '../log/address.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { fileKeystore } from '../storage/files.js'
import { LevelStorage } from '../storage/level-storage.js'
import { MemoryStorage } from '../storage/memory-storage.js'
import { checkStorage, type Durability, guarded, needsFsync, type Storage } from '../storage/storage.js'
import { type ConnectionInfo, checkHeartbeat, Network } from '../transport/network.js'
import { nodeTransport } from '../transport/node-sockets.js'
import { checkListenOptions } from '../transport/reception.js'
import { type PeerTarget, parseTargets } from '../transport/target.js'
import type { Transport } from '../transport/transport.js'
import { Hosting } from './hosting.js'
import { Gateway } from './rooms/gateway.js'
import { sidesOf, storageKeystore } from './shared-storage.js'

/** The options of `createRelay`. */
export interface RelayOptions {
  /** Where logs are kept. The default is `./plaitdb-relay`. */
  directory?: string
  /** The default is 7420; 0 picks a free port. */
  port?: number
  /** The default is 127.0.0.1, which only this machine can reach. */
  host?: string
  /** If set, a peer must present it to connect. */
  token?: string
  /** Other relays, which get every log that this one holds, and supply those that it lacks. */
  peers?: readonly PeerTarget[]
  /** The default is LevelDB in `directory`. The relay does not close a storage that you give it. */
  storage?: 'memory' | Storage
  /** Owns the named rooms. The default is made on first use, and kept with the logs. */
  identity?: Identity
  /** The default is `'fsync'`: what the relay acknowledges survives a power cut. */
  durability?: Durability
  /** How long a log or a room stays in memory after the last device has left it. The default is 30,000. */
  idleMs?: number
  /** A link that is silent for three of these is taken for dead. The default is 10,000. */
  heartbeatMs?: number
  /** @internal */
  runtime?: Runtime
  /** @internal */
  transport?: Transport
}

/** The events of a relay, with their arguments. */
export interface RelayEvents {
  connect: [connection: ConnectionInfo]
  disconnect: [connection: ConnectionInfo]
  /** A peer sent a pack that was refused. */
  rejected: [address: string, error: PlaitError, peerId: string]
  /** Storage failed or is damaged, or another relay refused this one. */
  error: [error: PlaitError]
}

/** A running relay. */
export interface Relay {
  /** The URL that peers connect to, without the token. */
  readonly url: string
  /** The id that signs what y-websocket clients write. A store grants it write access to become a room. */
  readonly id: string
  readonly events: Emitter<RelayEvents>
  /** Incoming connections that are online, and outgoing ones whatever their state. */
  readonly connections: ConnectionInfo[]
  /** How many logs are in memory. */
  readonly loaded: number
  /** How many y-websocket rooms are in memory. */
  readonly rooms: number
  /** The address of a named room's store, which peers can read. */
  addressOf(room: string): Promise<string>
  /** Closes all connections, finishes the writes that were accepted, and releases the directory. */
  close(): Promise<void>
}

/** Starts a peer that stores, checks and serves the logs of other peers. */
export async function createRelay(given?: RelayOptions): Promise<Relay> {
  const options = checkOptions('options', given)
  const { runtime = systemRuntime, storage: own } = options
  const listening = checkListenOptions({ ...options, port: options.port ?? 7420 })
  const targets = parseTargets(options.peers)
  const settings = {
    runtime,
    peerId: `relay-${toHex(runtime.randomBytes(8))}`,
    fsync: needsFsync(options.durability, 'fsync'),
    idleMs: checkDuration('idleMs', options.idleMs, LOCAL.relayIdleMs),
    heartbeatMs: checkHeartbeat(options.heartbeatMs),
  }
  if (options.identity !== undefined && !(options.identity instanceof Identity)) {
    throw invalidArgument('identity', 'an Identity', options.identity)
  }
  const other = own === 'memory' ? new MemoryStorage() : own === undefined ? undefined : checkStorage(own)
  const directory = resolve(checkText('directory', options.directory ?? './plaitdb-relay'))
  const storage = other ?? (await LevelStorage.open(directory))
  const closeStorage = async (): Promise<void> => (other ? undefined : guarded(() => storage.close()))
  const [forLogs, forRooms] = sidesOf(storage)
  const peer = await PlaitDB.createInstance({
    runtime,
    offline: true,
    storage: forRooms,
    durability: settings.fsync ? 'fsync' : 'process',
    identity: options.identity,
    keystore: other ? storageKeystore(storage, settings.fsync) : fileKeystore(directory),
  }).catch(async (error: unknown) => {
    await closeStorage()
    throw error
  })

  const events: Emitter<RelayEvents> = new Emitter((error) => events.emit('error', error))
  const report = (error: PlaitError): unknown => events.emit('error', error)
  peer.events.on('error', report)
  const hosting = new Hosting({
    ...settings,
    storage: forLogs,
    report,
    rejected: ({ manifest }, error, peerId) =>
      events.emit('rejected', new Address(manifest.cid, manifest.name).toString(), error, peerId),
  })
  const gateway = new Gateway({ ...settings, peer, hosting, report })
  const transport = options.transport ?? nodeTransport(gateway)
  const network = new Network(
    async () => hosting.hub,
    transport,
    runtime,
    events,
    (connection) => {
      if (connection.direction === 'outgoing' && connection.status === 'online') void hosting.pushAll()
    },
  )
  const shutDown = async (): Promise<void> => {
    const reason = new PlaitError('CLOSED', 'The relay has stopped')
    await Promise.all([gateway.close(), network.close(reason), hosting.close()])
    await closeStorage()
  }

  const { url } = await network.listen(listening).catch(async (error: unknown) => {
    await shutDown()
    throw error
  })
  for (const target of targets) network.dial(target)
  let closing: Promise<void> | undefined
  return {
    url,
    id: peer.identity.id,
    events,
    get connections() {
      return network.connections
    },
    get loaded() {
      return hosting.loadedCount
    },
    get rooms() {
      return gateway.roomCount
    },
    addressOf: async (room) => (await gateway.addressOf(room)).toString(),
    close() {
      closing ??= shutDown()
      return closing
    },
  }
}
