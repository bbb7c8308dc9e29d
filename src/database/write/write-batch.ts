import type { MaybeAsync } from '../../base/async/maybe-async.js'
import { PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import type { Binary } from '../../codec/bytes.js'
import { ORDER_BYTES } from '../../log/format/entry.js'
import type { CollectionRuntime } from '../engine/collection-runtime.js'
import { applied } from '../merge/apply-op.js'
import { type Definition, encodeChangeset } from '../merge/changeset.js'
import { type Id, isSame } from '../merge/compare.js'
import { isOnFields } from '../merge/edit.js'
import { checkOps, type Op } from '../merge/ops.js'
import { placeOf, Version } from '../merge/version.js'
import type { WriteGuard } from '../rules/write-guard.js'
import type { IdSource } from './ids.js'
import { Overlay } from './overlay.js'
import { splitChangeset } from './split-changeset.js'

/** What to log for one document. */
export interface Change {
  readonly id: Id
  /** What the batch's overlay gave for the id. */
  readonly before: Version | undefined
  readonly ops: readonly Op[]
}

/** One write, or one call of a transaction. It reads from the batch's overlays, and applies its changes to the batch. */
export type BatchWork<T> = (batch: WriteBatch) => MaybeAsync<T>

/** Sorts after the order of every entry. */
const UNSTORED = '\xff'.repeat(ORDER_BYTES) as Binary

/** Gathers writes into entries. Each write sees those before it, although none is stored yet. */
export class WriteBatch {
  readonly ids: IdSource
  /** Set for a database with write rules. */
  readonly guard: WriteGuard | undefined
  /** Whether documents must pass their collection's schema. */
  readonly validates: boolean
  readonly #onceKey: string | null
  readonly #overlays = new Map<CollectionRuntime, Overlay>()
  #insertCount = 0
  /** The entry so far. */
  #edits = new Map<CollectionRuntime, Map<Id, Op[]>>()
  #drops = new Set<CollectionRuntime>()
  #defined = new Set<CollectionRuntime>()
  #undo: (() => void)[] = []
  /** The collections that an earlier entry of this batch has defined (true) or dropped (false). */
  readonly #isDefined = new Map<CollectionRuntime, boolean>()

  constructor(ids: IdSource, guard: WriteGuard | undefined, validates = true, onceKey: string | null = null) {
    this.guard = guard
    this.ids = ids
    this.validates = validates
    this.#onceKey = onceKey
  }

  overlayOf(collectionRuntime: CollectionRuntime): Overlay {
    const overlay = this.#overlays.get(collectionRuntime) ?? new Overlay(collectionRuntime)
    this.#overlays.set(collectionRuntime, overlay)
    return overlay
  }

  /** Takes all of the changes or none. Gives each document as it is afterwards. */
  *apply(collectionRuntime: CollectionRuntime, changes: readonly Change[]): MaybeAsync<(Version | undefined)[]> {
    const overlay = this.overlayOf(collectionRuntime)
    const start = this.#undo.length
    let afters: (Version | undefined)[]
    try {
      afters = changes.map((change) => this.#put(collectionRuntime, overlay, change))
      for (const index of collectionRuntime.uniqueIndexes) {
        const pairs = afters.flatMap((after, at) => (after ? [[changes[at].before, after] as const] : []))
        yield* overlay.checkUnique(index, pairs)
      }
    } catch (error) {
      this.#rollBack(start)
      throw error
    }
    for (const { id, before, ops } of changes) if (ops.length > 0) this.#note(collectionRuntime, id, ops, !before)
    return afters
  }

  define(collectionRuntime: CollectionRuntime): void {
    this.#defined.add(collectionRuntime)
  }

  /** Its documents must have been deleted. */
  drop(collectionRuntime: CollectionRuntime): void {
    this.#drops.add(collectionRuntime)
    this.#defined.delete(collectionRuntime)
  }

  /** Ends the entry, and gives its payload: none if it would do nothing, and seldom several. If it is too large or breaks a rule, its writes are undone. */
  endEntry(): Uint8Array[] {
    const drops = [...this.#drops].map(({ name }) => name)
    const definitions = [...this.#defined].flatMap((collectionRuntime) => this.#definitionsOf(collectionRuntime))
    const steps: [string, Id[], Op[]][] = []
    for (const [{ name }, edits] of this.#edits) {
      for (const [id, ops] of edits) {
        const last = steps.at(-1)
        if (last?.[0] === name && ops[0][0] !== 'insert' && isSame(last[2], ops)) last[1].push(id)
        else steps.push([name, [id], ops])
      }
    }
    try {
      if (drops.length + definitions.length + steps.length === 0) return []
      const payloads = splitChangeset({ onceKey: this.#onceKey, drops, definitions, steps }, this.#docsAfter).map(
        (changeset) => {
          this.guard?.rules.check(changeset, this.guard.actor)
          return encodeChangeset(changeset)
        },
      )
      for (const collectionRuntime of this.#drops) this.#isDefined.set(collectionRuntime, false)
      for (const collectionRuntime of this.#defined)
        if (this.#edits.has(collectionRuntime)) this.#isDefined.set(collectionRuntime, true)
      this.#undo = []
      return payloads
    } finally {
      this.discard()
    }
  }

  /** Undoes the entry so far. */
  discard(): void {
    this.#rollBack(0)
    this.#edits = new Map()
    this.#drops = new Set()
    this.#defined = new Set()
  }

  readonly #docsAfter = (): unknown[] =>
    [...this.#edits].flatMap(([collectionRuntime, edits]) =>
      Array.from(edits.keys(), (id) => this.overlayOf(collectionRuntime).written(id)?.peek()),
    )

  #definitionsOf(collectionRuntime: CollectionRuntime): Definition[] {
    const isDefined = this.#drops.has(collectionRuntime) ? false : this.#isDefined.get(collectionRuntime)
    if (isDefined === false)
      return [[collectionRuntime.name, collectionRuntime.primaryKey, collectionRuntime.codec.options.encrypted]]
    const definition = isDefined ? undefined : collectionRuntime.definition(this.#edits.has(collectionRuntime))
    return definition ? [definition] : []
  }

  #put(collectionRuntime: CollectionRuntime, overlay: Overlay, { id, before, ops }: Change): Version | undefined {
    if (ops.length === 0) return before
    try {
      checkOps(ops)
    } catch (cause) {
      throw new PlaitError('TOO_LARGE', `A document can be nested at most ${FORMAT.documentDepth} levels deep`, {
        cause,
      })
    }
    const after = collectionRuntime.codec.read(this.#versionAfter(id, before?.stored ?? before, ops))
    this.#undo.push(overlay.put(id, before, after))
    return after
  }

  #versionAfter(id: Id, stored: Version | undefined, ops: readonly Op[]): Version | undefined {
    if (stored && isOnFields(ops)) return stored.edited(ops)
    const doc = applied(stored?.doc, ops)
    return doc && new Version(id, stored?.place ?? placeOf({ order: UNSTORED, index: this.#insertCount++ }), doc)
  }

  #note(collectionRuntime: CollectionRuntime, id: Id, ops: readonly Op[], isNew: boolean): void {
    const edits = this.#edits.get(collectionRuntime) ?? new Map<Id, Op[]>()
    const all = edits.get(id) ?? []
    for (const op of ops) all.push(op)
    // Documents inserted by one entry are ordered by their index in it, so a new one goes to the end.
    if (isNew) edits.delete(id)
    this.#edits.set(collectionRuntime, edits.set(id, all))
    if (ops[0][0] !== 'delete') this.#defined.add(collectionRuntime)
  }

  #rollBack(length: number): void {
    for (const undo of this.#undo.splice(length).reverse()) undo()
  }
}
