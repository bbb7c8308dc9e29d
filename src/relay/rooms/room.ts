import { encodeAwarenessUpdate, removeAwarenessStates } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { hasCode, messageOf, PlaitError } from '../../base/errors.js'
import { LOCAL, YJS } from '../../base/limits.js'
import { atTime, type Runtime } from '../../base/runtime.js'
import { keyToId } from '../../crypto/backend.js'
import {
  type Announcement,
  type AwarenessChanges,
  announce,
  clientsIn,
  readAwareness,
} from '../../yjs/awareness-updates.js'
import { type Parts, partsOf, updateOf } from '../../yjs/updates.js'
import type { YjsStore } from '../../yjs/yjs-store.js'
import { isRefusal } from '../refusals.js'
import { decodeMessage, encodeMessage } from './messages.js'
import type { RoomMemory } from './room-memory.js'
import { type RoomContext, RoomQuota } from './room-quota.js'
import { diffOf, type UpdateDiff } from './update-diff.js'
import { markerOf, markerUpdate } from './void-markers.js'
import { YWebsocketClient } from './y-websocket-client.js'

/** Serves a Yjs store to stock clients. None of them sees an edit before it is stored. */
export class Room {
  readonly #store: YjsStore
  readonly #runtime: Runtime
  readonly #roomQuota: RoomQuota
  readonly #memory: RoomMemory
  readonly #yClients = new Set<YWebsocketClient>()
  readonly #speakers = new Map<number, YWebsocketClient>()
  #marker: number | undefined
  #stopBeating: (() => void) | undefined

  constructor(store: YjsStore, memory: RoomMemory, context: RoomContext) {
    this.#memory = memory
    this.#store = store
    this.#runtime = context.runtime
    this.#roomQuota = new RoomQuota(store, context)
    this.#bind()
    this.#marker = this.#currentMarker()
    store.events.on('updated', () => this.#followPermissionChanges())
    store.events.on('rebuilt', () => {
      this.#dismiss(new PlaitError('CLOSED', 'The document was rebuilt'))
      this.#speakers.clear()
      this.#bind()
    })
    store.events.on('closed', () => {
      this.#stopBeating?.()
      this.#dismiss(new PlaitError('CLOSED', 'The room has closed'))
    })
    this.#beatEvery(Math.min(context.heartbeatMs, LOCAL.heartbeatMs))
  }

  /** Throws if its ticket does not let it in. */
  async admit(yClient: YWebsocketClient): Promise<void> {
    const checkTicket = (): void => {
      const refusal = this.#refusalOf(yClient)
      if (refusal) throw refusal
    }
    checkTicket()
    do {
      this.#followPermissionChanges()
      const marker = this.#marker
      if (yClient.mayWrite) await this.#store.referenceVoid()
      // `getHeadHash` waits until the document has caught up with the log.
      if (marker !== undefined) await this.#store.getHeadHash()
      if (marker === this.#currentMarker()) break
    } while (yClient.isOpen)
    checkTicket()
    this.#yClients.add(yClient)
    const cancelExpiry = yClient.ticket && atTime(this.#runtime, yClient.ticket.expires, () => this.#check())
    void yClient.ended.then(() => {
      cancelExpiry?.()
      this.#leave(yClient)
    })
    yClient.send(encodeMessage('step1', Y.encodeStateVector(this.#store.doc)))
    yClient.send(this.#statesOf([...this.#store.awareness.states.keys()]))
    // A reconnecting client has dropped the others' states, and ignores a state whose clock it has seen. So the store's
    // peers are asked to send theirs with new clocks.
    if (this.#store.awareness.states.size > this.#speakers.size) this.#store.greet()
    yClient.listen((message) => {
      try {
        this.#receive(yClient, message)
      } catch (error) {
        const isOurs = hasCode(error, 'STORAGE_FAILED') || hasCode(error, 'CLOSED') || isRefusal(error)
        yClient.close(
          isOurs ? error : new PlaitError('PROTOCOL_ERROR', `A message makes no sense: ${messageOf(error)}`),
        )
      }
    })
  }

  /** Stores the last edits, and sends the clients away. */
  close(): Promise<void> {
    return this.#store.close()
  }

  #bind(): void {
    const { doc, awareness } = this.#store
    awareness.setLocalState(null)
    this.#memory.watch(doc)
    doc.on('update', (update) => this.#tellAll(encodeMessage('update', update)))
    // A change goes to its author too, since a y-websocket client disconnects from a server that is silent.
    awareness.on('update', (changes: AwarenessChanges, origin: unknown) => {
      for (const client of clientsIn(changes)) {
        this.#speakers.get(client)?.clients.delete(client)
        this.#speakers.delete(client)
        if (!(origin instanceof YWebsocketClient && awareness.states.has(client))) continue
        this.#speakers.set(client, origin)
        origin.clients.add(client)
      }
      if (awareness === this.#store.awareness) this.#tellAll(this.#statesOf(clientsIn(changes)))
    })
  }

  #receive(yClient: YWebsocketClient, bytes: Uint8Array): void {
    const { kind, body } = decodeMessage(bytes) ?? { body: bytes }
    if (kind === 'step1') {
      Y.decodeStateVector(body)
      yClient.answer(() => encodeMessage('step2', Y.encodeStateAsUpdate(this.#store.doc, body)))
    } else if (kind === 'awareness') this.#hear(yClient, readAwareness(body))
    else if (kind === 'step2') this.#takeState(yClient, this.#partsOf(body))
    else if (kind && yClient.mayWrite) void this.#take(yClient, this.#diffOf(yClient, this.#partsOf(body)))
  }

  #partsOf(update: Uint8Array): Parts {
    this.#memory.checkDecoding(update)
    return partsOf(update)
  }

  #diffOf(yClient: YWebsocketClient, parts: Parts): UpdateDiff {
    const { doc } = this.#store
    return diffOf(doc, yClient.markerFilter.filter(doc, parts))
  }

  /**
   * Takes a client's whole state. Without the current marker, the state predates a revocation or undo, and its
   * deletions cannot be told from void ones. If it has any that would erase content, only its inserts are stored and
   * the client is refused. See void-markers.ts.
   */
  #takeState(yClient: YWebsocketClient, parts: Parts): void {
    const marker = this.#marker
    const diff = this.#diffOf(yClient, parts)
    const isStale = marker !== undefined && !parts.structs.some(({ id }) => id.client === marker)
    if (isStale && diff.erases) {
      void this.#take(yClient, { structs: diff.structs, deletions: new Map() })
      const message = 'Edits were voided or restored since this copy last synced. Connect with a new Y.Doc'
      yClient.close(new PlaitError('REFUSED', message))
      return
    }
    void Promise.resolve(this.#take(yClient, diff)).then(() => yClient.trustDeletions())
    if (isStale) yClient.send(encodeMessage('update', markerUpdate(marker)))
  }

  /** If storage fails, the client comes back and sends it again. Resolves once it is stored or the client is closed. */
  #take(yClient: YWebsocketClient, parts: Parts): Promise<void> | undefined {
    if (!yClient.mayWrite || parts.structs.length + parts.deletions.size === 0) return undefined
    const update = updateOf(parts)
    const release = this.#memory.claim(parts.structs)
    let saved: Promise<void>
    try {
      saved = this.#roomQuota.spend(update.length, parts.structs.length > 0, () => this.#store.receive(update, yClient))
    } catch (error) {
      release()
      throw error
    }
    yClient.owedBytes += update.length
    if (this.#roomQuota.unsavedBytes > YJS.roomUnsavedBytes) yClient.holdUntil(saved)
    return saved
      .catch((error: PlaitError) => yClient.close(error))
      .then(() => {
        release()
        yClient.owedBytes -= update.length
      })
  }

  #hear(yClient: YWebsocketClient, announcements: readonly Announcement[]): void {
    const { awareness } = this.#store
    announce(awareness, announcements, yClient, YJS.clientsPerSocket - yClient.clients.size)
    // A reconnecting client repeats the clock under which it was removed, which is ignored. Sending it that removal
    // makes it announce itself with a new clock.
    if (announcements.length !== 1) return
    const [{ client, clock, isLeaving }] = announcements
    const hasLeft = !awareness.states.has(client) && awareness.meta.get(client)?.clock === clock
    if (hasLeft && !isLeaving) yClient.send(this.#statesOf([client]))
  }

  #currentMarker(): number | undefined {
    const { voidingChanges } = this.#store
    return voidingChanges.length > 0 ? markerOf(voidingChanges) : undefined
  }

  /**
   * Closes the clients whose tickets no longer hold. If the marker has changed it closes all, so that each one's state
   * is checked when it reconnects.
   */
  #followPermissionChanges(): void {
    this.#check()
    const marker = this.#currentMarker()
    if (marker !== this.#marker) this.#dismiss(new PlaitError('CLOSED', 'Edits were voided or restored'))
    this.#marker = marker
  }

  #statesOf(clients: number[]): Uint8Array {
    return encodeMessage('awareness', encodeAwarenessUpdate(this.#store.awareness, clients))
  }

  #tellAll(message: Uint8Array): void {
    for (const yClient of this.#yClients) yClient.send(message)
  }

  #leave(yClient: YWebsocketClient): void {
    this.#yClients.delete(yClient)
    removeAwarenessStates(this.#store.awareness, [...yClient.clients], yClient)
  }

  #dismiss(reason: PlaitError): void {
    for (const yClient of this.#yClients) yClient.close(reason)
  }

  #refusalOf({ ticket }: YWebsocketClient): PlaitError | undefined {
    const { access, identity } = this.#store
    if (!ticket) return undefined
    if (this.#runtime.now() >= ticket.expires) return new PlaitError('UNAUTHORIZED', 'The ticket has expired')
    if (!access.get('admin').has(keyToId(ticket.issuer))) {
      return new PlaitError('UNAUTHORIZED', "The ticket's issuer is not an admin of this store")
    }
    if (access.write.some((id) => id === identity.id || id === '*')) return undefined
    return new PlaitError('ACCESS_DENIED', `The store must grant write access to the relay, ${identity.id}`)
  }

  #check(): void {
    for (const yClient of this.#yClients) {
      const refusal = this.#refusalOf(yClient)
      if (refusal) yClient.close(refusal)
    }
  }

  /**
   * Pings find dead clients. A client counts only messages as signs of life, so it gets an empty awareness update too.
   */
  #beatEvery(delayMs: number): void {
    this.#stopBeating = this.#runtime.setTimer(delayMs, () => {
      this.#tellAll(this.#statesOf([]))
      for (const yClient of this.#yClients) yClient.beat()
      this.#beatEvery(delayMs)
    })
  }
}
