import { Awareness } from 'y-protocols/awareness'
import * as Y from 'yjs'
import { encodeTicket, type TicketRole } from '../access/ticket.js'
import { checkDuration, checkKnownOptions, invalidArgument } from '../base/arguments.js'
import type { Emitter } from '../base/emitter.js'
import { describe, PlaitError } from '../base/errors.js'
import { YJS } from '../base/limits.js'
import { ignore, type WaitOptions } from '../base/waiting.js'
import { equalBytes } from '../codec/bytes.js'
import type { StoreEvents } from '../stores/events.js'
import type { Replica } from '../stores/replica.js'
import { Store, type StoreContext } from '../stores/store.js'
import { DocView, type UpdateChange } from './doc-view.js'
import { Outbox } from './outbox.js'
import { watchPage } from './page.js'
import { Presence } from './presence.js'
import { NO_UPDATE, partsOf, updateOf } from './updates.js'

/** The events of a Yjs store: those of any store, and one more. */
export interface YjsEvents extends StoreEvents<UpdateChange> {
  /** Something had to leave the document, so `doc` and `awareness` are new objects. Bind editors to them. */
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
  /** The log's epoch that it shows. */
  epoch: number
  /** Set once it holds an edit that cannot be stored, since each later one builds on that. */
  refusal?: PlaitError
}

/** A store whose state is a `Y.Doc`. Every edit to it becomes an entry of the log. */
export class YjsStore extends Store<DocView> {
  declare readonly events: Store<DocView>['events'] & Emitter<YjsEvents>
  readonly #replica: Replica
  readonly #isPast: boolean
  readonly #outbox: Outbox
  readonly #presence: Presence | undefined
  readonly #watched = new WeakMap<Y.Doc, Watched>()
  /** The documents whose edits are in the outbox. */
  readonly #edited = new Set<Watched>()
  #shown: DocView | undefined
  #awareness: Awareness | undefined
  #unwatchPage: (() => void) | undefined

  constructor(context: StoreContext) {
    super(context)
    const { replica, options, past } = context
    const batchMs = checkDuration('batchMs', options.batchMs, YJS.typingMs)
    this.#replica = replica
    this.#isPast = past !== undefined
    this.#outbox = new Outbox(replica, batchMs, (error) => this.#refused(error))
    if (past) return
    const presence = new Presence(replica)
    this.#presence = presence
    replica.log.mindBuried()
    replica.companion = {
      shown: () => this.#show(),
      closing: () => this.#closing(),
      joined: () => presence.greet(),
      signalled: (bytes) => presence.signalled(bytes),
    }
  }

  /** The document. It is replaced when the `rebuilt` event fires. */
  get doc(): Y.Doc {
    return this.view.doc
  }

  /** Who has the document open, and what they share of themselves, such as a cursor. It is replaced with `doc`. */
  get awareness(): Awareness {
    this.#awareness ??= newAwareness(this.doc)
    return this.#awareness
  }

  /** Stores the edits so far at once, and resolves when that is done. */
  flush(): Promise<void> {
    return this.#outbox.flush()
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
    await this.flush()
    return super.synced(options)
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
  override opened(): undefined {
    this.#show()
  }

  /** @internal Like `flush`, but it leaves a burst its time. */
  saved(): Promise<void> {
    return this.#outbox.saved()
  }

  /**
   * @internal A stock client cannot forget void updates, and sends them again with its whole state. Once they are all
   * buried here, their content is known and so is ignored. `withoutVoid` then takes out their deletions.
   */
  async buryVoid(): Promise<void> {
    if (this.#replica.log.state.verdicts.loose.length === 0) return
    this.#outbox.add(NO_UPDATE, -1)
    await this.flush()
  }

  /** @internal Throws unless it is an update. */
  withoutVoid(update: Uint8Array, isWholeState: boolean): Uint8Array {
    const { tombstones } = this.view
    const parts = partsOf(update)
    if (tombstones.isEmpty) return update
    tombstones.divert(parts.structs)
    return updateOf(isWholeState ? { ...parts, deletions: tombstones.withoutIgnored(parts.deletions) } : parts)
  }

  protected override createView(): DocView {
    return new DocView({
      origin: this,
      isStored: (doc) => this.#outbox.isEmpty && !this.#watched.get(doc)?.refusal,
      report: (error) => this.#replica.report(error),
    })
  }

  #show(): void {
    const { view } = this
    const previous = this.#shown
    if (this.#isPast || view === this.#shown) return
    this.#shown = view
    if (!this.#outbox.isEmpty) {
      view.take(this.withoutVoid(this.#outbox.unsaved, false))
      // Those that build on void content show only once their entry has buried it.
      this.flush().catch(ignore)
    }
    const watched = previous && this.#watched.get(previous.doc)
    if (watched && !watched.refusal && view.tryToKeep(previous)) {
      watched.epoch = this.#replica.log.epoch
      return
    }
    this.#watch(view.doc)
    if (!this.#replica.isClosed) this.#renewAwareness()
    if (previous) this.events.emit('rebuilt', this.id, view.doc, previous.doc)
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
    this.#unwatchPage ??= watchPage(this.#outbox, presence, () => this.awareness)
  }

  /** A document that was replaced stays watched, so that what is typed into it meanwhile is not lost. */
  #watch(doc: Y.Doc): void {
    const watched: Watched = { epoch: this.#replica.log.epoch }
    this.#watched.set(doc, watched)
    doc.on('update', (update, origin) => origin !== this && this.#take(update, watched))
    // Destroying it removes these listeners, and the store may be opened again before it has closed.
    doc.on('destroy', () => {
      watched.refusal ??= new PlaitError('CLOSED', 'The document was destroyed')
      if (doc === this.doc && !this.#replica.isClosed) this.#replica.rebuild()
    })
    // Yjs holds back an update that has come too early. If the log brings the rest, no event would tell of it.
    let held = heldBackIn(doc)
    doc.on('afterTransaction', ({ origin, local }) => {
      if (local) return
      const earlier = held
      held = heldBackIn(doc)
      const fresh = origin === this ? [] : held.filter((update) => !earlier.some((old) => equalBytes(old, update)))
      for (const update of fresh) this.#take(Y.convertUpdateFormatV2ToV1(update), watched)
    })
  }

  #take(update: Uint8Array, watched: Watched): void {
    if (this.#replica.isClosed) {
      watched.refusal ??= new PlaitError('CLOSED', `${describe(this.address.path)} is closed, so edits are not stored`)
    }
    if (watched.refusal) this.#replica.report(watched.refusal)
    else {
      if (this.#outbox.isEmpty) this.#edited.clear()
      this.#edited.add(watched)
      this.#outbox.add(update, watched.epoch)
    }
  }

  #refused(error: PlaitError): void {
    for (const watched of [...this.#edited, this.#watched.get(this.doc) as Watched]) watched.refusal = error
    this.#replica.report(error)
    this.#replica.rebuild()
  }

  #closing(): void {
    this.#unwatchPage?.()
    this.#presence?.detach()
    const flushed = this.flush()
    this.#replica.writes.run(() => flushed).catch(ignore)
  }
}

function heldBackIn({ store }: Y.Doc): Uint8Array[] {
  return [store.pendingStructs?.update, store.pendingDs].flatMap((update) => (update ? [update] : []))
}

function newAwareness(doc: Y.Doc): Awareness {
  const awareness = new Awareness(doc)
  // An open store alone does not keep Node running.
  awareness._checkInterval.unref?.()
  return awareness
}
