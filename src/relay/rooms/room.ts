import { encodeAwarenessUpdate, removeAwarenessStates } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { messageOf, PlaitError, toPlaitError } from '../../base/errors.js'
import { LOCAL, YJS } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { binaryToHex } from '../../codec/bytes.js'
import type { YjsStore } from '../../yjs/document.js'
import { type AwarenessChanges, clientsIn, takeAwareness } from '../../yjs/presence.js'
import { Guest } from './guest.js'
import { decodeMessage, encodeMessage, firstClientIn } from './messages.js'

/** Serves a Yjs store to stock clients. None of them sees an edit before it is stored. */
export class Room {
  readonly #store: YjsStore
  readonly #runtime: Runtime
  readonly #guests = new Set<Guest>()
  readonly #speakers = new Map<number, Guest>()
  #unsavedBytes = 0
  #stopBeating: (() => void) | undefined

  constructor(store: YjsStore, runtime: Runtime, heartbeatMs: number) {
    this.#store = store
    this.#runtime = runtime
    this.#bind()
    store.events.on('updated', () => this.#check())
    store.events.on('rebuilt', () => {
      this.#dismiss(new PlaitError('CLOSED', 'The document was rebuilt'))
      this.#bind()
    })
    store.events.on('closed', () => {
      this.#stopBeating?.()
      this.#dismiss(new PlaitError('CLOSED', 'The room has closed'))
    })
    this.#beatEvery(Math.min(heartbeatMs, LOCAL.heartbeatMs))
  }

  /** Throws if its ticket does not let it in. */
  async admit(guest: Guest): Promise<void> {
    const checkTicket = (): void => {
      const refusal = this.#refusalOf(guest)
      if (refusal) throw refusal
    }
    checkTicket()
    if (guest.mayWrite) await this.#store.buryVoid()
    checkTicket()
    this.#guests.add(guest)
    const cancelExpiry = guest.ticket && this.#checkAt(guest.ticket.expires)
    void guest.ended.then(() => {
      cancelExpiry?.()
      this.#leave(guest)
    })
    guest.send(encodeMessage('step1', Y.encodeStateVector(this.#store.doc)))
    guest.send(this.#statesOf([...this.#store.awareness.states.keys()]))
    guest.listen((message) => {
      try {
        this.#receive(guest, message)
      } catch (error) {
        guest.close(new PlaitError('PROTOCOL_ERROR', `A message makes no sense: ${messageOf(error)}`))
      }
    })
  }

  #bind(): void {
    const { doc, awareness } = this.#store
    awareness.setLocalState(null)
    doc.on('update', (update, origin) => {
      const message = encodeMessage('update', update)
      const send = (): void => {
        for (const guest of this.#guests) if (guest !== origin) guest.send(message)
      }
      if (origin === this.#store) send()
      else this.#onceSaved(send)
    })
    // Its author gets it too, since a client gives up on a relay that is silent.
    awareness.on('update', (changes: AwarenessChanges, origin: unknown) => {
      for (const client of clientsIn(changes)) {
        if (origin instanceof Guest && awareness.states.has(client)) this.#speakers.set(client, origin)
        else this.#speakers.delete(client)
      }
      if (awareness === this.#store.awareness) this.#tellAll(this.#statesOf(clientsIn(changes)))
    })
  }

  #receive(guest: Guest, bytes: Uint8Array): void {
    const { doc, awareness } = this.#store
    const { kind, body } = decodeMessage(bytes) ?? { body: bytes }
    if (kind === 'step1') {
      const answer = encodeMessage('step2', Y.encodeStateAsUpdate(doc, body))
      this.#onceSaved(() => guest.send(answer))
    } else if (kind === 'query') guest.send(this.#statesOf([...awareness.states.keys()]))
    else if (kind === 'awareness') this.#hear(guest, body)
    else if (kind && guest.mayWrite) {
      Y.applyUpdate(doc, this.#store.withoutVoid(body, kind === 'step2'), guest)
      this.#unsavedBytes += body.length
      this.#onceSaved(() => {
        this.#unsavedBytes -= body.length
      })
      if (this.#unsavedBytes > YJS.roomUnsavedBytes) guest.holdUntil(this.#store.saved())
    }
  }

  #hear(guest: Guest, update: Uint8Array): void {
    const { awareness } = this.#store
    if (update.length > YJS.roomAwarenessBytes) throw new Error('an awareness update is too large')
    takeAwareness(awareness, update, guest)
    // One that returns repeats its last clock, under which it has left. Told so, it announces itself anew.
    const client = firstClientIn(update) ?? -1
    if (awareness.meta.has(client) && !awareness.states.has(client)) guest.send(this.#statesOf([client]))
  }

  /** If storage fails, clients come back and send their edits again. */
  #onceSaved(task: () => void): void {
    this.#store.saved().then(task, (error: unknown) => {
      this.#unsavedBytes = 0
      this.#dismiss(toPlaitError(error, 'STORAGE_FAILED', 'The edits were not stored'))
    })
  }

  #statesOf(clients: number[]): Uint8Array {
    return encodeMessage('awareness', encodeAwarenessUpdate(this.#store.awareness, clients))
  }

  #tellAll(message: Uint8Array): void {
    for (const guest of this.#guests) guest.send(message)
  }

  #leave(guest: Guest): void {
    this.#guests.delete(guest)
    const clients = [...this.#speakers].filter(([, speaker]) => speaker === guest).map(([client]) => client)
    removeAwarenessStates(this.#store.awareness, clients, guest)
  }

  #dismiss(reason: PlaitError): void {
    for (const guest of this.#guests) guest.close(reason)
  }

  #refusalOf({ ticket }: Guest): PlaitError | undefined {
    const { access, identity } = this.#store
    if (!ticket) return undefined
    if (this.#runtime.now() >= ticket.expires) return new PlaitError('UNAUTHORIZED', 'The ticket has expired')
    if (!access.get('admin').has(binaryToHex(ticket.issuer))) {
      return new PlaitError('UNAUTHORIZED', "The ticket's issuer is not an admin of this store")
    }
    if (access.write.some((id) => id === identity.id || id === '*')) return undefined
    return new PlaitError('ACCESS_DENIED', `The store must grant write access to the relay, ${identity.id}`)
  }

  #check(): void {
    for (const guest of this.#guests) {
      const refusal = this.#refusalOf(guest)
      if (refusal) guest.close(refusal)
    }
  }

  /** A timer may fire early, or be too short for so long a wait. Returns a cancel. */
  #checkAt(time: number): () => void {
    let cancel: () => void
    const wait = (): void => {
      cancel = this.#runtime.setTimer(time - this.#runtime.now(), () =>
        this.#runtime.now() < time ? wait() : this.#check(),
      )
    }
    wait()
    return () => cancel()
  }

  /** Pings find dead clients, but a client counts only messages. */
  #beatEvery(delayMs: number): void {
    this.#stopBeating = this.#runtime.setTimer(delayMs, () => {
      this.#tellAll(this.#statesOf([]))
      for (const guest of this.#guests) guest.beat()
      this.#beatEvery(delayMs)
    })
  }
}
