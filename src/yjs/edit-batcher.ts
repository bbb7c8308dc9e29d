import { Condition } from '../base/async/condition.js'
import { ignore } from '../base/async/waiting.js'
import { hasCode, isStorageFault, type PlaitError, toPlaitError } from '../base/errors.js'
import { YJS } from '../base/limits.js'
import { backOffMs } from '../base/runtime.js'
import type { Hash } from '../codec/cid.js'
import type { Batch } from '../log/batch.js'
import type { WriteRequest } from '../log/jobs.js'
import { entriesIn } from '../log/traversal.js'
import { encodeOperation } from '../stores/operation.js'
import type { ExtensionHost } from '../stores/replica.js'
import { coalesced } from './coalescing.js'
import { UPDATE } from './doc-view.js'
import type { UnsavedEdits } from './unsaved-edits.js'
import { merged } from './updates.js'

interface PendingEdit {
  readonly update: Uint8Array
  /** The `epoch` of the log that the edited document was built from, or -1 if that is unknown. */
  readonly epoch: number
  /** The party that sent the edit, if it is not local. It is in no document yet, and each source gets its own entry. */
  readonly source?: object
  /** The keys of the `UnsavedEdits` notes to remove when this edit, and so every earlier one, leaves the batcher. */
  notes?: string[]
}

/**
 * The edits that are not yet in the log. The first is stored at once. Those that follow within `batchMs` wait, and
 * share an entry.
 *
 * It is no `BatchQueue`, since edits stay here when storing them fails, and a timer decides when the next try begins.
 * The counts below number all edits since the store was opened.
 */
export class EditBatcher {
  readonly #replica: ExtensionHost
  readonly #batchMs: number
  readonly #unsavedEdits: UnsavedEdits | undefined
  readonly #refused: (error: PlaitError) => void
  #edits: PendingEdit[] = []
  /** How many edits have left the batcher, stored or refused. */
  #gone = 0
  /** Notified when a try to store edits has ended, with `#tryError` set if it failed. */
  readonly #tried = new Condition()
  #tryError: PlaitError | undefined
  #isWriting = false
  /** No pause holds back the edits up to this count. */
  #urgentTo = 0
  /** The edits up to this count have a note in `UnsavedEdits`, or have left the batcher. */
  #notedTo = 0
  /**
   * No note could be made of the edits up to this count. Later edits build on them, so no further note is made until
   * these have left the batcher.
   */
  #unnotableTo = 0
  #isNoteDue = false
  #cancelPause: (() => void) | undefined
  #failures = 0
  #lastFailure: PlaitError | undefined

  /** `refused` is called when edits can never be stored. They have left the batcher by then. */
  constructor(
    replica: ExtensionHost,
    batchMs: number,
    unsavedEdits: UnsavedEdits | undefined,
    refused: (error: PlaitError) => void,
  ) {
    this.#replica = replica
    this.#batchMs = batchMs
    this.#unsavedEdits = unsavedEdits
    this.#refused = refused
  }

  get isEmpty(): boolean {
    return this.#edits.length === 0
  }

  /** Why the last try did not store the edits that are still here. */
  get failure(): PlaitError | undefined {
    return this.#failures > 0 && !this.isEmpty ? this.#lastFailure : undefined
  }

  /** Whether some edits could not be noted in `UnsavedEdits`, so that closing the page now would lose them. */
  get hasUnnotedEdits(): boolean {
    return this.#unnotableTo > this.#gone
  }

  get unsaved(): Uint8Array {
    return merged(this.#edits.filter(({ source }) => !source).map(({ update }) => update))
  }

  add(edit: PendingEdit): void {
    if (this.#unsavedEdits && !this.#isNoteDue) {
      this.#isNoteDue = true
      queueMicrotask(() => this.#note())
    }
    if (this.#edits.push(edit) > 1) return
    queueMicrotask(() => this.#next())
    this.#replica.checkStatus()
  }

  /** Settles with the next try to store the edits so far. */
  saved(): Promise<void> {
    if (this.isEmpty) return Promise.resolve()
    const count = this.#gone + this.#edits.length
    return new Promise((resolve, reject) => {
      const cancel = this.#tried.watch(() => {
        if (this.#tryError) reject(this.#tryError)
        else if (this.#gone >= count) resolve()
        else return
        cancel()
      })
    })
  }

  flush(): Promise<void> {
    const saved = this.saved()
    this.#urgentTo = this.#gone + this.#edits.length
    if (!this.isEmpty || this.#replica.isClosed) this.#endPause()
    this.#next()
    return saved
  }

  /** Makes one note of the edits that are in none. If it cannot, they are stored with no pause. */
  #note(): void {
    this.#isNoteDue = false
    const count = this.#gone + this.#edits.length
    if (!this.#unsavedEdits || this.#notedTo >= count) return
    if (!this.hasUnnotedEdits) {
      const fresh = this.#edits.slice(Math.max(0, this.#notedTo - this.#gone)).filter(({ notes }) => !notes)
      if (fresh.length === 0 || this.#tryToNote(this.#unsavedEdits, fresh)) {
        this.#notedTo = count
        return
      }
      this.#unnotableTo = count
    }
    if (!this.failure) this.flush().catch(ignore)
  }

  #tryToNote(unsavedEdits: UnsavedEdits, edits: readonly PendingEdit[]): boolean {
    try {
      const key = unsavedEdits.add(coalesced(edits.map(({ update }) => update)), this.#batchMs)
      if (key) edits[edits.length - 1].notes = [key]
      return key !== undefined
    } catch {
      // Storing these edits fails too, and reports the cause.
      return false
    }
  }

  #endPause(): void {
    this.#cancelPause?.()
    this.#cancelPause = undefined
  }

  #pause(delayMs: number): void {
    this.#endPause()
    if (this.#replica.isClosed) return
    this.#cancelPause = this.#replica.runtime.setTimer(delayMs, () => {
      this.#cancelPause = undefined
      this.#next()
    })
  }

  #next(): void {
    if (this.#isWriting || this.isEmpty || (this.#cancelPause && this.#gone >= this.#urgentTo)) return
    this.#isWriting = true
    this.#pause(this.#batchMs)
    void this.#write()
  }

  async #write(): Promise<void> {
    const replica = this.#replica
    const count = this.#edits.length
    const oldest = this.#edits.reduce((least, { epoch }) => Math.min(least, epoch), Infinity)
    try {
      // If the log's epoch has changed since an edit's document was built, the edit may build on entries that are void
      // now. Naming the void heads as parents makes those entries reachable, so that peers get them.
      await this.#store((batch) => (oldest === replica.log.epoch ? undefined : buildOnVoidHeads(batch)))
    } catch (error) {
      this.#isWriting = false
      this.#failed(toPlaitError(error, 'STORAGE_FAILED', 'The edits were not stored'))
      return
    }
    this.#isWriting = false
    this.#failures = 0
    this.#remove(count)
    this.#tryError = undefined
    this.#tried.notify()
    replica.saveIfDue()
    replica.checkStatus()
    this.#note()
    this.#next()
  }

  /**
   * It is `async` so that a failure is handled in a later microtask. A failure can replace the document, which must not
   * happen in the middle of the caller's code.
   */
  async #store(lookUp: WriteRequest<unknown>['lookUp']): Promise<void> {
    const payloads = this.#updates().map((update) => encodeOperation(UPDATE, null, update))
    await this.#replica.writer.track(() => this.#replica.writer.appendData(payloads, lookUp))
  }

  #updates(): Uint8Array[] {
    const bySource = new Map<object | undefined, Uint8Array[]>()
    for (const { source, update } of this.#edits)
      if (!bySource.get(source)?.push(update)) bySource.set(source, [update])
    return [...bySource].flatMap(([source, updates]) => {
      try {
        // What peers would refuse must not be stored, since every later edit builds on it.
        return [coalesced(updates)]
      } catch (error) {
        if (source) return updates
        throw toPlaitError(error, 'INVALID_VALUE', 'Yjs cannot encode these edits')
      }
    })
  }

  #remove(count: number): void {
    this.#unsavedEdits?.remove(this.#edits.slice(0, count).flatMap(({ notes }) => notes ?? []))
    this.#edits = this.#edits.slice(count)
    this.#gone += count
  }

  #failed(error: PlaitError): void {
    this.#urgentTo = 0
    this.#tryError = error
    this.#tried.notify()
    if (isStorageFault(error) || hasCode(error, 'CLOSED')) {
      this.#lastFailure = error
      if (this.#failures === 0 || this.#replica.isClosed) this.#replica.report(error)
      this.#pause(backOffMs(this.#replica.runtime, this.#failures++))
      return
    }
    this.#remove(this.#edits.length)
    this.#refused(error)
  }
}

/** Has the next write build on the unreachable void entries that have no children, those that arrived last. */
async function buildOnVoidHeads(batch: Batch): Promise<void> {
  const heads = new Set<Hash>()
  for await (const { entry } of entriesIn(batch.logStore, batch.logStore.state.voidRanges.unreachable)) {
    for (const parent of entry.parents) heads.delete(parent)
    heads.add(entry.hash)
  }
  await batch.addParents([...heads].slice(-YJS.voidParentsPerEntry))
}
