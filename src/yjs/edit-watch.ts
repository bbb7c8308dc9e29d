import * as Y from 'yjs'
import { PlaitError } from '../base/errors.js'
import { equalBytes } from '../codec/bytes.js'

export interface EditListener {
  /** The origin of the transactions that bring in what the log holds. */
  readonly origin: object
  edited(update: Uint8Array): void
  /** The document has changed, or may change, in a way that no update will report. */
  lost(error: PlaitError): void
}

const heldBackIn = ({ store }: Y.Doc): Uint8Array[] =>
  [store.pendingStructs?.update, store.pendingDs].flatMap((update) => (update ? [update] : []))

/** Reports every change to a document that does not come from its log. */
export class EditWatch {
  /** Whether Yjs holds back an update that the app applied, because items that it builds on are missing. */
  holdsBack = false
  readonly #doc: Y.Doc
  readonly #listener: EditListener
  readonly #begun = new WeakSet<Y.Transaction>()
  readonly #told = new WeakSet<Y.Transaction>()
  #held: Uint8Array[]
  #isCheckDue = false

  constructor(doc: Y.Doc, listener: EditListener) {
    this.#doc = doc
    this.#listener = listener
    this.#held = heldBackIn(doc)
    doc.on('update', (update, origin, _, transaction) => {
      this.#told.add(transaction)
      if (origin !== listener.origin) listener.edited(update)
    })
    doc.on('beforeTransaction', () => {
      if (!this.#isCheckDue) queueMicrotask(() => this.#resume())
      this.#isCheckDue = true
    })
    doc.on('beforeObserverCalls', (transaction) => {
      this.#begun.add(transaction)
      if (!transaction.local) this.#followHeldBack(transaction.origin === listener.origin)
    })
    // `destroy` removes these listeners, so later edits would go unnoticed. The store may be reopened before it has
    // finished closing, and must not hand out this document again.
    doc.on('destroy', () => listener.lost(new PlaitError('CLOSED', 'The document was destroyed')))
  }

  /**
   * Yjs applies a held-back update in the transaction that brings its missing items. If that transaction comes from the
   * log, the app's update would pass for stored content, so it is reported as an edit here.
   */
  #followHeldBack(isFromLog: boolean): void {
    const [earlier, held] = [this.#held, heldBackIn(this.#doc)]
    this.#held = held
    if (earlier.length === held.length && earlier.every((update, at) => equalBytes(update, held[at]))) return
    if (isFromLog && this.holdsBack)
      for (const update of earlier) this.#listener.edited(Y.convertUpdateFormatV2ToV1(update))
    this.holdsBack = !isFromLog && held.length > 0
  }

  /**
   * Once an `update` listener has thrown, Yjs finishes no further transaction, and so reports no further edit. This
   * finishes the transactions that are stuck.
   */
  #resume(): void {
    const doc = this.#doc
    const { origin } = this.#listener
    const unfinished = doc._transactionCleanups
    this.#isCheckDue = false
    if (unfinished.length === 0) return
    doc._transactionCleanups = []
    const broken = unfinished.findLast((transaction) => this.#begun.has(transaction))
    if (broken && broken.origin !== origin && !this.#told.has(broken)) {
      this.#listener.lost(new PlaitError('INVALID_VALUE', 'Yjs could not encode an edit, so it was not stored'))
    }
    const later = unfinished.filter((transaction) => !this.#begun.has(transaction))
    try {
      doc.transact(() => {
        for (const transaction of later) doc._transactionCleanups.push(transaction)
      }, origin)
    } catch {
      // The app has already seen this listener throw. The transaction above scheduled another check, which continues.
    }
  }
}
