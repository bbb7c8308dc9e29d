import { readTicket } from '../../access/invites/ticket.js'
import { ignore } from '../../base/async/waiting.js'
import { isStorageFault, PlaitError, toPlaitError } from '../../base/errors.js'
import { RELAY, YJS } from '../../base/limits.js'
import { cidToHash, type Hash } from '../../codec/cid.js'
import { addressOf } from '../../log/format/address.js'
import type { Manifest } from '../../log/format/manifest.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import { addYjsType, openDocument, TYPE } from '../../yjs/open.js'
import type { Hosting } from '../hosting/hosting.js'
import type { Client } from '../http/client.js'
import { stopping } from '../refusals.js'
import { roomIn, roomManifest } from './names.js'
import { Room, type RoomContext } from './room.js'
import { Guest } from './y-websocket-client.js'

export interface GatewayContext extends RoomContext {
  /** An offline peer with the relay's identity, on the relay's storage. */
  peer: PlaitDB
  hosting: Hosting
  idleMs: number
  report(error: PlaitError): void
}

interface Loaded {
  readonly room: Room
  unload(): Promise<void>
}

interface Slot {
  readonly loading: Promise<Loaded>
  guests: number
}

/** Lets stock y-websocket clients into rooms, which it loads when they come and unloads when they have gone. */
export class Gateway {
  readonly #context: GatewayContext
  readonly #slots = new Map<Hash, Slot>()
  /** The rooms that have no guest, the longest empty first, each with the cancel of its timer. */
  readonly #idle = new Map<Hash, () => void>()
  readonly #guests = new Set<Guest>()
  #closed: PlaitError | undefined

  constructor(context: GatewayContext) {
    addYjsType()
    this.#context = context
  }

  get roomCount(): number {
    return this.#slots.size
  }

  guestsOf(id: Hash): number {
    return this.#slots.get(id)?.guests ?? 0
  }

  manifestOf(room: string): Manifest {
    return roomManifest(room, this.#context.peer.identity)
  }

  /** `url` is the room and the query. */
  accept(client: Client, url: string): void {
    const guest = new Guest(client)
    this.#guests.add(guest)
    void guest.ended.then(() => this.#guests.delete(guest))
    this.#admit(guest, url).catch((cause: unknown) => {
      const error = toPlaitError(cause, 'STORAGE_FAILED', 'Cannot open a room')
      if (isStorageFault(error) && !this.#closed) this.#context.report(error)
      guest.close(error)
    })
  }

  /** Stores the last edits of each room. */
  async close(): Promise<void> {
    this.#closed = stopping()
    for (const guest of this.#guests) guest.close(this.#closed)
    for (const id of this.#idle.keys()) this.#wake(id)
    this.#slots.clear()
    await this.#context.peer.stop()
  }

  async #admit(guest: Guest, url: string): Promise<void> {
    const [path, ...query] = url.split('?')
    const { name, root } = roomIn(path)
    const named = root === undefined ? this.manifestOf(name) : undefined
    const id = named?.id ?? cidToHash(root as string)
    if (id === undefined) throw new PlaitError('INVALID_ADDRESS', 'The room is not a valid address')
    if (root !== undefined) {
      guest.ticket = await readTicket(id, new URLSearchParams(query.join('?')).get('ticket') ?? '')
      if (!guest.ticket) throw new PlaitError('UNAUTHORIZED', 'The ticket is missing, or is not one for this store')
    }
    if (this.#closed) throw this.#closed
    const ended = (): boolean => this.#slots.get(id) === slot && this.#forget(id)
    const slot: Slot = this.#slots.get(id) ?? { loading: this.#load(id, named, ended), guests: 0 }
    this.#slots.set(id, slot)
    slot.guests++
    this.#wake(id)
    void guest.ended.then(() => this.#left(id, slot))
    const { room } = await slot.loading
    if (guest.isOpen) await room.admit(guest)
  }

  /** A named room is created if need be. */
  async #load(id: Hash, named: Manifest | undefined, ended: () => void): Promise<Loaded> {
    const { peer, hosting } = this.#context
    const release = hosting.hub.hold(id)
    const end = (): void => {
      release()
      ended()
    }
    try {
      const manifest = await hosting.fetch(id, named)
      if (!manifest) throw new PlaitError('NOT_FOUND', 'The relay does not have this store. Sync it first')
      if (manifest.salt || manifest.type !== TYPE)
        throw new PlaitError('TYPE_MISMATCH', 'A room must be a public Yjs store')
      const store = await openDocument(peer, addressOf(manifest), { batchMs: YJS.roomTypingMs, localOnly: true })
      store.events.once('closed', end)
      return { room: new Room(store, this.#context), unload: () => store.close() }
    } catch (error) {
      end()
      throw error
    }
  }

  #left(id: Hash, slot: Slot): void {
    const { runtime, idleMs } = this.#context
    if (--slot.guests > 0 || this.#slots.get(id) !== slot) return
    this.#idle.set(
      id,
      runtime.setTimer(idleMs, () => this.#unload(id)),
    )
    if (this.#idle.size > RELAY.idleRooms) this.#unload(this.#idle.keys().next().value as Hash)
  }

  #wake(id: Hash): void {
    this.#idle.get(id)?.()
    this.#idle.delete(id)
  }

  #forget(id: Hash): boolean {
    this.#wake(id)
    return this.#slots.delete(id)
  }

  #unload(id: Hash): void {
    // The store reports a failure by itself.
    this.#slots
      .get(id)
      ?.loading.then(({ unload }) => unload())
      .catch(ignore)
    this.#forget(id)
  }
}
