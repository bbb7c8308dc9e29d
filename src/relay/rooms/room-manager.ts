import { readTicket } from '../../access/invites/ticket.js'
import { KeyedMutex } from '../../base/async/keyed-mutex.js'
import { ignore } from '../../base/async/waiting.js'
import { isStorageFault, PlaitError, toPlaitError } from '../../base/errors.js'
import { RELAY, RELAY_MEMORY, YJS } from '../../base/limits.js'
import { cidToHash, type Hash, hashToCid } from '../../codec/cid.js'
import { addressOf } from '../../log/format/address.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { addYjsType, openDocument, TYPE } from '../../yjs/open.js'
import type { Hosting } from '../hosting/hosting.js'
import type { Offer } from '../hosting/relay-sync-manager.js'
import type { Client } from '../http/client.js'
import type { Holder } from '../memory/memory-budget.js'
import { outOfScope, stopping } from '../refusals.js'
import { hasRoom } from '../tenants/grant.js'
import { roomIn, roomManifest } from './names.js'
import { Room } from './room.js'
import { RoomMemory } from './room-memory.js'
import type { RoomContext } from './room-quota.js'
import { YWebsocketClient } from './y-websocket-client.js'

export interface RoomManagerContext extends RoomContext {
  /** An offline peer with the relay's identity, on the relay's storage. */
  peer: PlaitDB
  hosting: Hosting
}

interface RoomEntry {
  readonly loading: Promise<Room>
  readonly memory: RoomMemory
  readonly yClients: Set<YWebsocketClient>
}

/** Lets stock y-websocket clients into rooms, which it loads when they come and unloads when they have gone. */
export class RoomManager {
  readonly #context: RoomManagerContext
  readonly #slots = new Map<Hash, RoomEntry>()
  /** The rooms without clients, the longest empty first, each with the function that cancels its timer. */
  readonly #idle = new Map<Hash, () => void>()
  readonly #yClients = new Set<YWebsocketClient>()
  readonly #loads = new KeyedMutex<'large'>()
  #closed: PlaitError | undefined

  constructor(context: RoomManagerContext) {
    addYjsType()
    this.#context = context
    context.memory.register('rooms', { unloadIdle: () => this.#unloadIdle(), holders: () => this.#holders() })
  }

  get roomCount(): number {
    return this.#slots.size
  }

  yClientsOf(id: Hash): number {
    return this.#slots.get(id)?.yClients.size ?? 0
  }

  manifestOf(room: string): Manifest {
    return roomManifest(room, this.#context.peer.identity)
  }

  /** `url` is the room and the query. */
  accept(client: Client, url: string): void {
    const yClient = new YWebsocketClient(client)
    this.#yClients.add(yClient)
    void yClient.ended.then(() => this.#yClients.delete(yClient))
    this.#admit(yClient, client, url).catch((cause: unknown) => {
      const error = toPlaitError(cause, 'STORAGE_FAILED', 'Cannot open a room')
      if (isStorageFault(error) && !this.#closed) this.#context.report(error)
      yClient.close(error)
    })
  }

  /** Stores the last edits of each room. */
  async close(): Promise<void> {
    this.#closed = stopping()
    for (const yClient of this.#yClients) yClient.close(this.#closed)
    for (const id of this.#idle.keys()) this.#wake(id)
    this.#slots.clear()
    await this.#context.peer.stop()
  }

  async #admit(yClient: YWebsocketClient, { scope, tenant, address }: Client, url: string): Promise<void> {
    const [path, ...query] = url.split('?')
    const { name, root } = roomIn(path)
    const named = root === undefined ? this.manifestOf(name) : undefined
    const id = named?.id ?? cidToHash(root as string)
    if (id === undefined) throw new PlaitError('INVALID_ADDRESS', 'The room is not a valid address')
    if (scope && !(named ? hasRoom(scope, name) : scope.stores.has(id))) {
      const refusal = outOfScope('room')
      this.#context.refused({ ...refusal, client: address, tenant, store: hashToCid(id) })
      throw refusal.error
    }
    if (root !== undefined) {
      yClient.ticket = await readTicket(id, new URLSearchParams(query.join('?')).get('ticket') ?? '')
      if (!yClient.ticket) throw new PlaitError('UNAUTHORIZED', 'The ticket is missing, or is not one for this store')
    }
    if (this.#closed) throw this.#closed
    const slot = this.#slots.get(id) ?? this.#add(id, named && { manifest: named, tenant })
    slot.yClients.add(yClient)
    this.#wake(id)
    void yClient.ended.then(() => this.#left(id, slot, yClient))
    const room = await slot.loading
    const refusal = named && this.#context.policy.refusalOfRoom(named, tenant)
    if (refusal) throw refusal
    if (yClient.isOpen) await room.admit(yClient)
  }

  #add(id: Hash, named: Offer | undefined): RoomEntry {
    const memory = new RoomMemory(this.#context)
    const ended = (): boolean => this.#slots.get(id) === slot && this.#forget(id)
    const slot: RoomEntry = { loading: this.#load(id, named, memory, ended), memory, yClients: new Set() }
    this.#slots.set(id, slot)
    return slot
  }

  /** A named room is created if need be. */
  async #load(id: Hash, named: Offer | undefined, memory: RoomMemory, ended: () => void): Promise<Room> {
    const { peer, hosting } = this.#context
    const release = hosting.syncManager.hold(id)
    const end = (): void => {
      release()
      ended()
    }
    try {
      const manifest = await hosting.fetch(id, named)
      if (!manifest) throw new PlaitError('NOT_FOUND', 'The relay does not have this store. Sync it first')
      if (manifest.salt || manifest.type !== TYPE)
        throw new PlaitError('TYPE_MISMATCH', 'A room must be a public Yjs store')
      const logBytes = hosting.bytesOf(id)
      const open = async (): Promise<Room> => {
        memory.reserveForLog(logBytes)
        const store = await openDocument(peer, addressOf(manifest), { batchMs: YJS.roomTypingMs, localOnly: true })
        const room = new Room(store, memory, this.#context)
        try {
          memory.checkLoaded()
        } catch (error) {
          await room.close()
          throw error
        }
        store.events.once('closed', end)
        return room
      }
      return await (logBytes > RELAY_MEMORY.smallRoomLogBytes ? this.#loads.run('large', open) : open())
    } catch (error) {
      end()
      throw error
    }
  }

  #left(id: Hash, slot: RoomEntry, yClient: YWebsocketClient): void {
    const { runtime, idleMs } = this.#context
    slot.yClients.delete(yClient)
    if (slot.yClients.size > 0 || this.#slots.get(id) !== slot) return
    const cancel = runtime.setTimer(idleMs, () => this.#unload(id))
    this.#idle.set(id, cancel)
    if (this.#idle.size > RELAY.idleRooms) this.#unloadIdle()
  }

  #unloadIdle(): boolean {
    const [id] = this.#idle.keys()
    if (id !== undefined) this.#unload(id)
    return id !== undefined
  }

  #holders(): Holder[] {
    return Array.from(this.#slots, ([id, { memory, yClients }]) => ({
      cost: memory.cost,
      evict: (refusal) => {
        this.#context.refused({ ...refusal, store: hashToCid(id) })
        for (const yClient of yClients) yClient.close(refusal.error)
        this.#unload(id)
      },
    }))
  }

  #wake(id: Hash): void {
    this.#idle.get(id)?.()
    this.#idle.delete(id)
  }

  #forget(id: Hash): boolean {
    this.#wake(id)
    this.#slots.get(id)?.memory.close()
    return this.#slots.delete(id)
  }

  #unload(id: Hash): void {
    const loading = this.#slots.get(id)?.loading
    // The store reports a failure by itself.
    loading?.then((room) => room.close()).catch(ignore)
    this.#forget(id)
  }
}
