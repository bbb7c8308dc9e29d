import type { WebSocket } from 'ws'
import { readTicket } from '../../access/ticket.js'
import { isStorageFault, PlaitError, toPlaitError } from '../../base/errors.js'
import { YJS } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { ignore } from '../../base/waiting.js'
import { cidToHash, type Hash } from '../../codec/cid.js'
import { Address } from '../../log/address.js'
import type { PlaitDB } from '../../peer/plaitdb.js'
import type { Route } from '../../transport/node-sockets.js'
import { addYjsType, openDocument, TYPE } from '../../yjs/open.js'
import type { Hosting } from '../hosting.js'
import { Guest } from './guest.js'
import { Room } from './room.js'

const PATH = '/yjs/'
/** A proxy may have merged the slash that an address begins with into the one before it. */
const ADDRESS = /^\/?plaitdb\/(bafy[^/]*)\//

export interface GatewayContext {
  /** An offline peer with the relay's identity, on the relay's storage. */
  peer: PlaitDB
  hosting: Hosting
  runtime: Runtime
  idleMs: number
  heartbeatMs: number
  report(error: PlaitError): void
}

interface Loaded {
  readonly room: Room
  unload(): Promise<void>
}

interface Slot {
  readonly loading: Promise<Loaded>
  guests: number
  cancelIdle?: () => void
}

/** The provider puts a room's name into the URL as it is, so a percent sign may be just that. */
function decoded(text: string): string {
  return text.replace(/(?:%[\da-f]{2})+/gi, (escapes) => {
    try {
      return decodeURIComponent(escapes)
    } catch {
      return escapes
    }
  })
}

/** Lets stock y-websocket clients into rooms, which it loads when they come and unloads when they have gone. */
export class Gateway implements Route {
  readonly path = PATH
  readonly messageBytes = YJS.roomMessageBytes
  readonly #context: GatewayContext
  readonly #slots = new Map<Hash, Slot>()
  readonly #guests = new Set<Guest>()
  #closed: PlaitError | undefined

  constructor(context: GatewayContext) {
    addYjsType()
    this.#context = context
  }

  get roomCount(): number {
    return this.#slots.size
  }

  get info(): object {
    return { id: this.#context.peer.identity.id }
  }

  addressOf(room: string): Promise<Address> {
    return this.#context.peer.determineAddress(room, TYPE, { private: false })
  }

  accept(socket: WebSocket, url: string): void {
    const guest = new Guest(socket)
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
    this.#closed = new PlaitError('CLOSED', 'The relay is stopping')
    for (const guest of this.#guests) guest.close(this.#closed)
    for (const { cancelIdle } of this.#slots.values()) cancelIdle?.()
    this.#slots.clear()
    await this.#context.peer.stop()
  }

  async #admit(guest: Guest, url: string): Promise<void> {
    const [path, ...query] = url.slice(PATH.length).split('?')
    const name = decoded(path)
    const [, root] = ADDRESS.exec(name) ?? []
    const id = cidToHash(root ?? (await this.addressOf(name)).root)
    if (id === undefined) throw new PlaitError('INVALID_ADDRESS', 'The room is not a valid address')
    if (root !== undefined) {
      guest.ticket = await readTicket(id, new URLSearchParams(query.join('?')).get('ticket') ?? '')
      if (!guest.ticket) throw new PlaitError('UNAUTHORIZED', 'The ticket is missing, or is not one for this store')
    }
    if (this.#closed) throw this.#closed
    const ended = (): boolean => this.#slots.get(id) === slot && this.#slots.delete(id)
    const slot: Slot = this.#slots.get(id) ?? { loading: this.#load(id, root ? undefined : name, ended), guests: 0 }
    this.#slots.set(id, slot)
    slot.guests++
    slot.cancelIdle?.()
    void guest.ended.then(() => this.#left(id, slot))
    const { room } = await slot.loading
    if (guest.isOpen) await room.admit(guest)
  }

  /** A named room is created if need be. */
  async #load(id: Hash, name: string | undefined, ended: () => void): Promise<Loaded> {
    const { peer, hosting, runtime, heartbeatMs } = this.#context
    const release = hosting.hub.hold(id)
    const end = (): void => {
      release()
      ended()
    }
    try {
      const options = { batchMs: YJS.roomTypingMs, private: false }
      const store = await openDocument(peer, name ?? (await this.#fetch(id)), options)
      await hosting.load(id)
      store.events.once('closed', end)
      return { room: new Room(store, runtime, heartbeatMs), unload: () => store.close() }
    } catch (error) {
      end()
      throw error
    }
  }

  async #fetch(id: Hash): Promise<Address> {
    const manifest = await this.#context.hosting.fetch(id)
    if (!manifest) throw new PlaitError('NOT_FOUND', 'The relay does not have this store. Sync it first')
    if (manifest.salt || manifest.type !== TYPE)
      throw new PlaitError('TYPE_MISMATCH', 'A room must be a public Yjs store')
    return new Address(manifest.cid, manifest.name)
  }

  #left(id: Hash, slot: Slot): void {
    const { runtime, idleMs } = this.#context
    if (--slot.guests > 0 || this.#slots.get(id) !== slot) return
    slot.cancelIdle = runtime.setTimer(idleMs, () => {
      this.#slots.delete(id)
      // The store reports a failure by itself.
      slot.loading.then(({ unload }) => unload()).catch(ignore)
    })
  }
}
