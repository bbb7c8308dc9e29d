import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { describe, PlaitError } from '../../base/errors.js'
import { LostPage } from '../tree/pages.js'
import { Coverage } from './coverage.js'
import type { Outcome, WantedIndexes } from './edit-queue.js'
import type { BuildProgress } from './indexer.js'
import { type EntryRules, type ReconcileContext, reconcile } from './reconcile.js'
import type { Built } from './root.js'
import { Tables } from './tables.js'
import type { Holder, ViewStorage } from './view-storage.js'

const MOST_PASSING_FAILURES = 3

interface ReloadContext {
  readonly storage: ViewStorage
  readonly rules: EntryRules | undefined
  progressed(progress: BuildProgress): void
}

/** What a reloader needs of a view. */
export interface Reloaded {
  readonly built: Built
  readonly wanted: WantedIndexes
  readonly reader: { readonly needsConflicts: boolean } | undefined
  recover(lost: LostPage): Promise<void>
}

/** Makes new tables for a view: from those of another view, from the root, or from the log alone. */
export class Reloader implements Holder {
  /** The tables that it is working on. They are held until the view shows them. */
  tables = new Tables()
  readonly #context: ReloadContext
  readonly #storage: ViewStorage
  readonly #view: Reloaded

  constructor(context: ReloadContext, view: Reloaded) {
    this.#context = context
    this.#storage = context.storage
    this.#view = view
  }

  /**
   * Tables that show the entries which count now, as far as `base` or else the root had come. Gives nothing if the log must
   * be read from its start. `changed` hears how they differ from those of `base`.
   */
  async resume(
    base: Reloaded | undefined,
    changed: (outcomes: readonly Outcome[]) => void,
  ): Promise<Built | undefined> {
    const { log } = this.#storage.replica
    for (;;) {
      if (base && (log.state.hasStranded || !(await base.built.coverage.fits(log)))) return undefined
      const from = base ? { ...base.built, tables: base.built.tables.fork() } : await this.#storage.load()
      if (!from) return undefined
      const coverage = from.coverage.under(log.state)
      const listening = base && { changed, findsConflicts: this.#view.reader?.needsConflicts }
      try {
        return (await this.#reconcile(from, coverage, listening)) ? { tables: from.tables, coverage } : undefined
      } catch (error) {
        if (!(error instanceof LostPage)) throw error
        if (base?.built.tables.runs.includes(error.run)) await base.recover(error)
        else if (base || !(await this.#storage.hasNewRoot())) return void this.#storage.reportLoss(error, from.tables)
      }
    }
  }

  /** The tables of the root that someone else has stored, showing what the view shows. Gives nothing if they are of no use. */
  async adopt(lost?: LostPage): Promise<Tables | undefined> {
    const root = await this.#storage.load()
    if (!root || (lost && root.tables.runs.some(({ info }) => info.id === lost.run.info.id))) return undefined
    try {
      if (!(await this.#reconcile(root, this.#view.built.coverage))) return undefined
    } catch (error) {
      if (!(error instanceof LostPage)) throw error
      return (await this.#storage.hasNewRoot()) ? this.adopt(lost) : undefined
    }
    return this.#withOwnIndexes(root.tables, lost)
  }

  /** Tables that do without a lost page. Gives nothing if the view's own will do. */
  async recover(lost: LostPage): Promise<Tables | undefined> {
    const { pages, replica } = this.#storage
    const { tables, coverage } = this.#view.built
    const { run, page } = lost
    if (!tables.runs.includes(run)) return undefined
    if (replica.isClosed) {
      const message = `${describe(replica.log.manifest.name)} is closed, and its documents cannot be read: ${lost.message}`
      throw new PlaitError('CLOSED', `${message}. Open it again first`)
    }
    if (await this.#isReadable(() => runMaybeAsync(pages.check(run, page, 1)), lost)) return undefined
    const adopted = await this.adopt(lost)
    // A run that a root has named may have been merged away by someone else, which is no damage. An erasure removes any run.
    if (!adopted || (this.#storage.isOwn(run) && !replica.log.state.checkpoints?.erasures.length))
      this.#storage.reportLoss(lost, tables)
    if (adopted) return adopted
    for (const indexes of tables.indexes.values()) {
      for (const [rowsName, index] of indexes) {
        if (index.trees.some(({ runs }) => runs.includes(run)) && indexes.delete(rowsName)) return undefined
      }
    }
    const total = coverage.position
    const reached = (done: number): void => this.#context.progressed({ done, total })
    for (;;) {
      const built = { tables: new Tables(), coverage: new Coverage() }
      try {
        await this.#reconcile(built, coverage, { reached })
        reached(total)
        return this.#withOwnIndexes(built.tables, lost)
      } catch (error) {
        if (!(error instanceof LostPage)) throw error
        this.#storage.countLoss()
      }
    }
  }

  /** The failure may have passed. One that keeps coming back is not taken for such. */
  async #isReadable(read: () => unknown, { run }: LostPage): Promise<boolean> {
    if (run.stored || ++run.failures > MOST_PASSING_FAILURES) return false
    try {
      await read()
      return true
    } catch {
      return false
    }
  }

  async #reconcile(built: Built, target: Coverage, extras?: Partial<ReconcileContext>): Promise<boolean> {
    const { storage, rules } = this.#context
    this.tables = built.tables
    storage.hold(this)
    await storage.preload(built.tables)
    return reconcile(built, target, { storage, rules, wanted: this.#view.wanted, ...extras })
  }

  /** An index depends only on the documents, so one that the view has built further serves the new tables too. */
  #withOwnIndexes(tables: Tables, lost: LostPage | undefined): Tables {
    const own = this.#view.built.tables
    for (const [collection, wanted] of this.#view.wanted) {
      for (const rowsName of wanted.keys()) {
        const [mine, theirs] = [own, tables].map(({ indexes }) => indexes.get(collection)?.get(rowsName))
        const isSound = mine?.staysInMemory || !lost
        const isFurther = mine && !theirs?.isComplete && (mine.isComplete || !theirs || mine.built > theirs.built)
        if (mine && isSound && isFurther) tables.indexesOf(collection).set(rowsName, mine)
      }
    }
    return tables
  }
}
