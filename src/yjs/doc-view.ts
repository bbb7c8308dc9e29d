import * as Y from 'yjs'
import { describe, malformed, type PlaitError, toPlaitError } from '../base/errors.js'
import { ByteReader, ByteWriter, equalBytes } from '../codec/bytes.js'
import { decodeValue } from '../codec/value-decoder.js'
import { encodeValue } from '../codec/value-encoder.js'
import type { Operation } from '../stores/operation.js'
import type { View } from '../stores/views/view.js'
import { type SavedTombstones, Tombstones } from './tombstones.js'
import { partsOf, updateOf } from './updates.js'

export const UPDATE = 'UPDATE'

/** An update that has reached the log. */
export interface UpdateChange {
  update: Uint8Array
}

export interface DocContext {
  /** The origin of the transactions that bring in what the log holds. */
  readonly origin: object
  /** Whether everything in `doc` is in the log too. Only then may `doc` be saved as a snapshot. */
  isStored(doc: Y.Doc): boolean
  report(error: PlaitError): void
}

function updateIn({ op, value }: Operation): Uint8Array {
  if (op !== UPDATE) throw malformed(`the operation ${describe(op)} is unknown to a Yjs store`)
  if (!(value instanceof Uint8Array)) throw malformed('its value is not bytes')
  return value
}

/** The state of a Yjs store. */
export class DocView implements View<UpdateChange> {
  doc = new Y.Doc()
  /** @internal */
  tombstones = new Tombstones()
  readonly #context: DocContext

  /** @internal */
  constructor(context: DocContext) {
    this.#context = context
    // After a remote change Yjs would delete the formatting marks that it finds needless, which is an edit.
    this.doc.on('afterTransaction', (transaction) => {
      if (transaction.origin === context.origin) transaction._needFormattingCleanup = false
    })
  }

  /** @internal */
  get canSave(): boolean {
    return this.#context.isStored(this.doc)
  }

  apply(operation: Operation, changes: UpdateChange[] | undefined): void {
    const update = updateIn(operation)
    const diverted = this.diverted(update)
    changes?.push({ update: update.slice() })
    this.take(diverted)
    this.#insertReadyTombstones()
  }

  /** @internal The update after `Tombstones.divert`. Throws `MALFORMED` if the bytes are not a valid update. */
  diverted(update: Uint8Array): Uint8Array {
    const parts = partsOf(update)
    return this.tombstones.divert(parts.structs) ? updateOf(parts) : update
  }

  /** @internal */
  applyVoid(operation: Operation): void {
    this.tombstones.add(partsOf(updateIn(operation)).structs)
    this.#insertReadyTombstones()
  }

  /** @internal Applies an update under the log's origin. Throws if Yjs does. An observer's error is only reported. */
  take(update: Uint8Array): void {
    const { origin, report } = this.#context
    const faults: unknown[] = []
    const apply = (): void => {
      try {
        Y.applyUpdate(this.doc, update)
      } catch (error) {
        faults.push(error)
      }
    }
    try {
      Y.transact(this.doc, apply, origin, false)
    } catch (error) {
      report(toPlaitError(error, 'LISTENER_FAILED', 'An observer of the document failed'))
    }
    if (faults.length > 0) throw faults[0]
  }

  /**
   * @internal After a rebuild, tries to reuse the previous view's `Y.Doc`, so that editors need not be bound again. Yjs
   * cannot take an update back, so this fails if that document holds anything that the rebuilt one lacks.
   */
  tryToKeep({ doc: earlier, tombstones }: DocView): boolean {
    const rebuilt = this.doc
    if (!this.tombstones.fit(earlier, tombstones)) return false
    if (!Y.snapshotContainsUpdate(Y.snapshot(rebuilt), Y.encodeStateAsUpdate(earlier))) return false
    this.doc = earlier
    this.take(Y.encodeStateAsUpdate(rebuilt, Y.encodeStateVector(earlier)))
    return true
  }

  /**
   * @internal Equal documents may have their items split differently. Copying each into a fresh document in one step
   * gives encodings that can be compared.
   */
  hasSameStateAs(other: DocView): boolean {
    const [one, two] = [this, other].map(({ doc }) => {
      const fresh = new Y.Doc()
      Y.applyUpdate(fresh, Y.encodeStateAsUpdate(doc))
      return Y.encodeStateAsUpdate(fresh)
    })
    return equalBytes(one, two)
  }

  save(): Uint8Array {
    const state = Y.encodeStateAsUpdate(this.doc)
    return new ByteWriter(state.length + 64).block(encodeValue(this.tombstones.save())).bytes(state).view()
  }

  restore(bytes: Uint8Array): void {
    const reader = new ByteReader(bytes)
    this.tombstones = new Tombstones(decodeValue(reader.block('tombstones', Infinity)) as SavedTombstones)
    // Yjs keeps parts of the bytes, and hands them to the app.
    this.take(reader.rest().slice())
  }

  /** @internal Like `restore`, on top of what the view has. A summary that is malformed changes nothing, as an update would. */
  applySummary(bytes: Uint8Array): void {
    try {
      const reader = new ByteReader(bytes)
      const tombstones = new Tombstones(decodeValue(reader.block('tombstones', Infinity)) as SavedTombstones)
      const state = this.diverted(reader.rest().slice())
      this.tombstones.merge(tombstones, this.doc)
      this.take(state)
      this.#insertReadyTombstones()
    } catch (error) {
      this.#context.report(toPlaitError(error, 'SENSELESS_OPERATION', 'The summary of a compaction changes nothing'))
    }
  }

  /**
   * Inserts the void items that are ready. It loops, since one may release items that Yjs has held back, and further
   * void items may be waiting for those.
   */
  #insertReadyTombstones(): void {
    for (;;) {
      const ready = this.tombstones.takeReady(this.doc)
      if (ready.length === 0) return
      for (const update of ready) this.take(update)
    }
  }
}
