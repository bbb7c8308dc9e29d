import { Emitter } from '../base/emitter.js'
import type { PlaitError } from '../base/errors.js'
import type { Runtime } from '../base/runtime.js'
import type { Entry } from '../log/format/entry.js'
import type { StoreEvents, SyncStatus } from './event-types.js'
import { Operation } from './operation.js'
import type { Effects } from './views/view-applier.js'

/** Turns what happens in a store into its public events. It builds an event's arguments only if someone listens. */
export class StoreEventEmitter {
  readonly events: Emitter<StoreEvents>
  /** The status that was last emitted. */
  status: SyncStatus = 'offline'
  /** The count of entries that has been reported so far, while `replicate.progress` is being emitted. */
  progress: number | undefined
  readonly #address: string
  readonly #onError: (error: PlaitError) => void
  /** Events from the open itself, held until the caller has had the chance to listen. */
  #early: (() => void)[] | undefined = []

  constructor(address: string, onError: (error: PlaitError) => void, events?: Emitter<StoreEvents>) {
    this.events = events ?? new Emitter(this.report)
    this.#address = address
    this.#onError = onError
  }

  readonly report = (error: PlaitError): void => {
    this.#onError(error)
    this.afterOpen(() => this.events.emit('error', error))
  }

  afterOpen(emit: () => void): void {
    if (this.#early) this.#early.push(emit)
    else emit()
  }

  opened(runtime: Runtime): void {
    if (this.#early?.length) runtime.setTimer(0, () => this.#flushEarly())
    else this.#early = undefined
  }

  closed(): void {
    this.#flushEarly()
    this.events.emit('closed', this.#address)
  }

  statusChanged(status: SyncStatus): void {
    this.status = status
    this.events.emit('status', this.#address, status)
  }

  wrote(entry: Entry, payload: Uint8Array): void {
    if (this.events.listenerCount('write') === 0) return
    const written = new Operation(this.#address, entry, payload, 1).toEntry()
    this.events.emit('write', this.#address, written.hash, written, [written])
  }

  /** Records are about to be applied to the view. Gives the lists in which to collect what that does. */
  applying(local: boolean): Effects {
    const { events } = this
    if (!local) events.emit('replicate', this.#address)
    const changes: unknown[] = []
    return {
      // A getter, because applying can pause to read other entries, and the app may begin to listen meanwhile.
      get changes() {
        return events.listenerCount('change') > 0 ? changes : undefined
      },
      pausing: () => changes.length > 0 && events.emit('change', this.#address, changes.splice(0), { local }),
      operations: !local && events.listenerCount('replicate.progress') > 0 ? [] : undefined,
      faults: [],
    }
  }

  /** Peers' operations were applied. `count` entries are shown with them, of the `total` that are known. */
  progressed(operations: readonly Operation[], count: number, total: number): void {
    this.progress = Math.max(0, count - operations.length)
    for (const operation of operations) {
      const entry = operation.toEntry()
      this.events.emit('replicate.progress', this.#address, entry.hash, entry, ++this.progress, total)
    }
    this.progress = undefined
  }

  changed(changes: unknown[] | undefined, faults: readonly PlaitError[], local: boolean): void {
    for (const fault of faults) this.events.emit('rejected', this.#address, fault, undefined)
    if (changes?.length) this.events.emit('change', this.#address, changes, { local })
  }

  #flushEarly(): void {
    const early = this.#early ?? []
    this.#early = undefined
    for (const emit of early) emit()
  }
}
