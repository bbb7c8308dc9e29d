import { PlaitError } from '../../base/errors.js'
import { FORMAT } from '../../base/limits.js'
import type { Shelf } from '../engine/collection-runtime.js'
import { applied } from '../merge/apply-op.js'
import { type Definition, encodeChangeset } from '../merge/changeset.js'
import { checkOps, type Op } from '../merge/ops.js'
import { type Id, isSame } from '../merge/values.js'
import { Version } from '../merge/version.js'
import type { IdSource } from './ids.js'
import { Layer } from './overlay.js'

/** What to log for one document. */
export interface Change {
  readonly id: Id
  readonly ops: readonly Op[]
}

export interface WorkspaceOptions {
  readonly ids: IdSource
  readonly validates: boolean
  readonly mark: string | null
}

/** Sorts after the order of every entry. */
const UNSTORED = '\uffff'

/** Gathers writes into entries. Each write sees those before it, although none is stored yet. */
export class Workspace {
  readonly options: WorkspaceOptions
  readonly #layers = new Map<Shelf, Layer>()
  #births = 0
  /** The entry so far. */
  #edits = new Map<Shelf, Map<Id, Op[]>>()
  #drops = new Set<Shelf>()
  #defined = new Set<Shelf>()
  #undo: (() => void)[] = []
  /** The collections that an earlier entry of this workspace has defined or dropped. */
  readonly #isDefined = new Map<Shelf, boolean>()

  constructor(options: WorkspaceOptions) {
    this.options = options
  }

  layerOf(shelf: Shelf): Layer {
    const layer = this.#layers.get(shelf) ?? new Layer(shelf)
    this.#layers.set(shelf, layer)
    return layer
  }

  /** Takes all of the changes or none. Gives each document as it is afterwards. */
  apply(shelf: Shelf, changes: readonly Change[]): (Version | undefined)[] {
    const layer = this.layerOf(shelf)
    const befores = changes.map(({ id }) => layer.get(id))
    const start = this.#undo.length
    let afters: (Version | undefined)[]
    try {
      afters = changes.map((change, at) => this.#put(shelf, change, befores[at]))
      for (const info of shelf.settings.indexes.filter(({ unique }) => unique)) {
        for (const [at, after] of afters.entries()) if (after) layer.checkUnique(info, befores[at], after)
      }
    } catch (error) {
      this.#rollBack(start)
      throw error
    }
    for (const [at, { id, ops }] of changes.entries()) if (ops.length > 0) this.#note(shelf, id, ops, !befores[at])
    return afters
  }

  define(shelf: Shelf): void {
    this.#defined.add(shelf)
  }

  /** Its documents must have been deleted. */
  drop(shelf: Shelf): void {
    this.#drops.add(shelf)
    this.#defined.delete(shelf)
  }

  /** Ends the entry, and gives its payload unless it would do nothing. If it is too large, its writes are undone. */
  seal(): Uint8Array | undefined {
    const drops = [...this.#drops].map(({ name }) => name)
    const definitions = [...this.#defined].flatMap((shelf) => this.#definitionsOf(shelf))
    const steps: [string, Id[], Op[]][] = []
    for (const [{ name }, edits] of this.#edits) {
      for (const [id, ops] of edits) {
        const last = steps.at(-1)
        if (last?.[0] === name && ops[0][0] !== 'insert' && isSame(last[2], ops)) last[1].push(id)
        else steps.push([name, [id], ops])
      }
    }
    try {
      if (drops.length + definitions.length + steps.length === 0) return undefined
      const payload = encodeChangeset({ mark: this.options.mark, drops, definitions, steps })
      for (const shelf of this.#drops) this.#isDefined.set(shelf, false)
      for (const shelf of this.#defined) if (this.#edits.has(shelf)) this.#isDefined.set(shelf, true)
      this.#undo = []
      return payload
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

  #definitionsOf(shelf: Shelf): Definition[] {
    const isDefined = this.#drops.has(shelf) ? false : this.#isDefined.get(shelf)
    if (isDefined === false) return [[shelf.name, shelf.primaryKey, shelf.lens.reading.encrypted]]
    const definition = isDefined ? undefined : shelf.definition(this.#edits.has(shelf))
    return definition ? [definition] : []
  }

  #put(shelf: Shelf, { id, ops }: Change, before: Version | undefined): Version | undefined {
    if (ops.length === 0) return before
    try {
      checkOps(ops)
    } catch (cause) {
      throw new PlaitError('TOO_LARGE', `A document can be nested at most ${FORMAT.documentDepth} levels deep`, {
        cause,
      })
    }
    const doc = applied((before?.stored ?? before)?.doc, ops)
    const after = doc && shelf.lens.read(new Version(id, before ?? { order: UNSTORED, index: this.#births++ }, doc))
    this.#undo.push(this.layerOf(shelf).put(id, after))
    return after
  }

  #note(shelf: Shelf, id: Id, ops: readonly Op[], isNew: boolean): void {
    const edits = this.#edits.get(shelf) ?? new Map<Id, Op[]>()
    const all = edits.get(id) ?? []
    for (const op of ops) all.push(op)
    // A document's place in the entry is its place in the order of insertion.
    if (isNew) edits.delete(id)
    this.#edits.set(shelf, edits.set(id, all))
    if (ops[0][0] !== 'delete') this.#defined.add(shelf)
  }

  #rollBack(length: number): void {
    for (const undo of this.#undo.splice(length).reverse()) undo()
  }
}
