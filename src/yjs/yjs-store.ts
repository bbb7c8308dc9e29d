import { Awareness } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { encodeTicket, type TicketRole } from '../access/invites/ticket.js'
import { ignore, type WaitOptions } from '../base/async/waiting.js'
import type { Emitter } from '../base/emitter.js'
import { describe, PlaitError } from '../base/errors.js'
import { YJS } from '../base/limits.js'
import { checkDuration, checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import type { Log } from '../log/log.js'
import type { StoreEvents } from '../stores/event-types.js'
import type { ExtensionHost } from '../stores/replica.js'
import { Store, type StoreContext } from '../stores/store.js'
import { DocView, type UpdateChange } from './doc-view.js'
import { EditBatcher } from './edit-batcher.js'
import { EditWatch } from './edit-watch.js'
import { watchPage } from './page-lifecycle.js'
import { Presence } from './presence.js'
import { UnsavedEdits } from './unsaved-edits.js'
import { merged, NO_UPDATE } from './updates.js'

/** The events of a Yjs store: those of any store, and two more. */
export interface YjsEvents extends StoreEvents<UpdateChange> {
  /** The document was edited on this device. `change` follows once that is stored. */
  edit: [address: string]
  /** An edit had to be removed, so `doc` and `awareness` are new objects. Bind editors to them. */
  rebuilt: [address: string, doc: Y.Doc, previous: Y.Doc]
}

/** The options of `ticket`. */
export interface TicketOptions {
  /** The default is `'write'`. */
  role?: TicketRole
  /** Milliseconds until it expires. The default is an hour. */
  expiresIn?: number
}

/** What a store knows of a document that it has handed out. */
interface Watched {
  /** The `epoch` of the log when this document was last built from it. */
  epoch: number
  readonly watch: EditWatch
  /** Set once the document holds an edit that cannot be stored. Later edits build on that one, and are refused too. */
  refusal?: PlaitError
}

/** A store whose state is a `Y.Doc`. Every edit to it becomes an entry of the log. */
export class YjsStore extends Store<DocView> {
  static override readonly optionNames: readonly string[] = ['batchMs']
  declare readonly events: Store<DocView>['events'] & Emitter<YjsEvents>
  readonly #replica: ExtensionHost
  readonly #isPast: boolean
  readonly #batcher: EditBatcher
  readonly #unsavedEdits: UnsavedEdits | undefined
  readonly #presence: Presence | undefined
  readonly #watched = new WeakMap<Y.Doc, Watched>()
  /** The documents whose edits are in the batcher. */
  readonly #edited = new Set<Watched>()
  #shown: DocView | undefined
  #awareness: Awareness | undefined
  #unwatchPage: (() => void) | undefined
  #unwatchNotes: (() => void) | undefined

  constructor(context: StoreContext) {
    super(context)
    const { replica, options, past } = context
    const batchMs = checkDuration('batchMs', options.batchMs, YJS.typingMs)
    this.#replica = replica
    this.#isPast = past !== undefined
    this.#unsavedEdits = past ? undefined : UnsavedEdits.of(replica)
    this.#batcher = new EditBatcher(replica, batchMs, this.#unsavedEdits, (error) => this.#refused(error))
    if (past) return
    const presence = new Presence(replica)
    this.#presence = presence
    replica.log.observe({ dropped: () => this.#unsavedEdits?.drop(false) })
    const hasUnsavedEdits = (): boolean => this.#hasUnsavedEdits
    replica.extension = {
      get hasUnsavedEdits() {
        return hasUnsavedEdits()
      },
      onViewUpdated: () => this.#show(),
      flush: () => this.flush(),
      closing: () => this.#closing(),
      joined: () => presence.greet(),
      signalled: (bytes) => presence.signalled(bytes),
    }
  }

  /** The document. It is replaced when the `rebuilt` event fires. */
  get doc(): Y.Doc {
    return this.view.doc
  }

  /** @internal For finding the files that it does not name. An edit can split a text in the first, but not the second. */
  allValues(): unknown[] {
    const texts = [...this.doc.share.values()].map((type) => type.toJSON())
    return [Y.encodeStateAsUpdate(this.doc), texts]
  }

  /** Who has the document open, and what they share of themselves, such as a cursor. It is replaced with `doc`. */
  get awareness(): Awareness {
    this.#awareness ??= newAwareness(this.doc)
    return this.#awareness
  }

  /** Stores the edits so far at once, and resolves when that is done. */
  flush(): Promise<void> {
    return this.#batcher.flush()
  }

  /** Lets a stock y-websocket client into this store on a relay, until it expires. Only an admin can issue one. */
  async ticket(options?: TicketOptions): Promise<string> {
    const { role = 'write', expiresIn } = checkKnownOptions('options', options, ['role', 'expiresIn'])
    if (role !== 'write' && role !== 'read') throw invalidArgument('role', "'write' or 'read'", role)
    const { log, membership, runtime } = this.#replica
    if (this.private) {
      throw new PlaitError(
        'TYPE_MISMATCH',
        `${describe(log.manifest.name)} is private, so no relay can serve it as a room`,
      )
    }
    const expires = runtime.now() + checkDuration('expiresIn', expiresIn, YJS.ticketLifeMs)
    return encodeTicket({ log: log.manifest.id, role, expires }, membership.signerFor('admin'))
  }

  override async synced(options?: WaitOptions): Promise<void> {
    await Promise.all([this.#flushAsWrite(), super.synced(options)])
    // Storage may have refused an edit that was made during the wait.
    if (this.#batcher.failure) throw this.#batcher.failure
  }

  override async getHeadHash(): Promise<string> {
    await this.flush()
    return super.getHeadHash()
  }

  /** Rejects, once it has closed, if the last edits could not be stored. They are still in `doc`. */
  override async close(): Promise<void> {
    const closed = super.close()
    await this.flush().finally(() => closed)
  }

  /** @internal */
  override async drop(): Promise<void> {
    await super.drop()
    this.#unsavedEdits?.drop(true)
  }

  /** @internal */
  override opened(): undefined {
    this.#show()
    if (this.#replica.isClosed) return
    this.#unwatchNotes ??= this.#unsavedEdits?.watch(() => this.#recover())
    this.#recover()
  }

  /**
   * @internal Stores an update from another party, which the caller has validated. It shows in the document only once
   * it is stored. Throws while earlier edits cannot be stored.
   */
  receive(update: Uint8Array, source: object): Promise<void> {
    this.#replica.checkOpen()
    if (this.#batcher.failure) throw new PlaitError('STORAGE_FAILED', 'Earlier edits could not be stored')
    this.#batcher.add({ update, epoch: this.#watched.get(this.doc)?.epoch ?? -1, source })
    return this.#batcher.saved()
  }

  /**
   * @internal Writes an empty update whose parents are the heads of the unreachable void entries. Their items then
   * enter the document as tombstones. So when a stock client sends them again with its whole state, they are not stored
   * as new edits.
   */
  async referenceVoid(): Promise<void> {
    if (this.#replica.log.state.voidRanges.unreachable.length === 0) return
    this.#batcher.add({ update: NO_UPDATE, epoch: -1 })
    await this.flush()
  }

  /** @internal */
  get log(): Log {
    return this.#replica.log
  }

  /** @internal Asks the store's peers to send their awareness states again, with a higher clock. */
  greet(): void {
    this.#presence?.greet()
  }

  /**
   * @internal The hashes of all revocations and undos, or none if there is neither a void entry nor an undo. A
   * different list means that content may have been removed from the document.
   */
  get voidingChanges(): string[] {
    const changes = this.access.history().filter(({ op }) => op !== 'grant')
    const hasChanged = this.#replica.log.state.voidRanges.void.length > 0 || changes.some(({ op }) => op === 'undo')
    return hasChanged ? changes.map(({ hash }) => hash).sort() : []
  }

  protected override createView(): DocView {
    return new DocView({
      origin: this,
      isStored: (doc) => {
        const watched = this.#watched.get(doc)
        return this.#batcher.isEmpty && !watched?.refusal && !watched?.watch.holdsBack
      },
      report: (error) => this.#replica.report(error),
    })
  }

  /** A refused edit shows until the document has been rebuilt. */
  get #hasUnsavedEdits(): boolean {
    return !this.#batcher.isEmpty || (this.#shown && this.#watched.get(this.#shown.doc))?.refusal !== undefined
  }

  #show(): void {
    const { view } = this
    const previous = this.#shown
    if (this.#isPast || view === this.#shown) return
    this.#shown = view
    if (!this.#batcher.isEmpty) this.#showAndStore(this.#batcher.unsaved)
    const watched = previous && this.#watched.get(previous.doc)
    if (watched && !watched.refusal && view.tryToKeep(previous)) {
      watched.epoch = this.#replica.log.epoch
      return
    }
    this.#watch(view.doc)
    if (!this.#replica.isClosed) this.#renewAwareness()
    if (previous) this.events.emit('rebuilt', this.id, view.doc, previous.doc)
    this.#replica.checkStatus()
  }

  /** Applies edits that are in the batcher but not yet in the current document, and stores them at once. */
  #showAndStore(update: Uint8Array): void {
    const { view } = this
    try {
      view.take(view.diverted(update))
    } catch {
      // Storing these edits fails too, and reports the cause.
    }
    // Edits that build on void content show only once their entry has made that content reachable, so do not wait.
    this.flush().catch(ignore)
  }

  /** Takes over the edits that another tab has shown but not stored. See unsaved-edits.ts. */
  #recover(): void {
    const notes = this.#unsavedEdits?.takeOver() ?? []
    if (notes.length === 0) return
    const [update, keys] = [merged(notes.map((note) => note.update)), notes.map(({ key }) => key)]
    if (this.view.canSave && Y.snapshotContainsUpdate(Y.snapshot(this.doc), update)) {
      // That tab lived long enough to store them, but not to remove its notes.
      this.#unsavedEdits?.remove(keys)
      return
    }
    // Nobody knows which epoch the other tab's document showed.
    this.#batcher.add({ update, epoch: -1, notes: keys })
    this.#showAndStore(update)
    this.events.emit('edit', this.id)
  }

  #renewAwareness(): void {
    const presence = this.#presence as Presence
    const state = this.awareness.getLocalState()
    if (this.awareness.doc !== this.doc) {
      presence.detach()
      this.#awareness = undefined
      this.awareness.setLocalState(state)
    }
    presence.attach(this.awareness)
    this.#unwatchPage ??= watchPage(this.#batcher, presence, () => this.awareness)
  }

  /** A document that was replaced stays watched, so that what is typed into it meanwhile is not lost. */
  #watch(doc: Y.Doc): void {
    const watch = new EditWatch(doc, {
      origin: this,
      edited: (update) => this.#take(update, watched),
      lost: (error) => {
        watched.refusal ??= error
        if (error.code !== 'CLOSED') this.#replica.report(error)
        if (doc === this.doc && !this.#replica.isClosed) this.#replica.rebuild()
      },
    })
    const watched: Watched = { epoch: this.#replica.log.epoch, watch }
    this.#watched.set(doc, watched)
  }

  #take(update: Uint8Array, watched: Watched): void {
    if (this.#replica.isClosed) {
      watched.refusal ??= new PlaitError('CLOSED', `${describe(this.address.path)} is closed, so edits are not stored`)
    }
    if (watched.refusal) this.#replica.report(watched.refusal)
    else {
      if (this.#batcher.isEmpty) this.#edited.clear()
      this.#edited.add(watched)
      this.#batcher.add({ update, epoch: watched.epoch })
      this.events.emit('edit', this.id)
    }
  }

  #refused(error: PlaitError): void {
    for (const watched of [...this.#edited, this.#watched.get(this.doc) as Watched]) watched.refusal = error
    this.#replica.report(error)
    this.#replica.rebuild()
  }

  #closing(): void {
    this.#unwatchPage?.()
    this.#unwatchNotes?.()
    this.#presence?.detach()
    this.#flushAsWrite().catch(ignore)
  }

  /** Flushes, and queues the flush as a write, so that whatever waits for the store's writes waits for these edits. */
  #flushAsWrite(): Promise<void> {
    const flushed = this.flush()
    this.#replica.writer.track(() => flushed).catch(ignore)
    return flushed
  }
}

function newAwareness(doc: Y.Doc): Awareness {
  const awareness = new Awareness(doc)
  // An open store alone does not keep Node running.
  awareness._checkInterval.unref?.()
  return awareness
}
