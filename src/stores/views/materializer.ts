import { Condition } from '../../base/async/condition.js'
import { ignore } from '../../base/async/waiting.js'
import { cut, extend, type Range, rangeAt } from '../../base/containers/ranges.js'
import { hasCode, type PlaitError, toPlaitError } from '../../base/errors.js'
import { backOffMs, type Runtime } from '../../base/runtime.js'
import type { Hash } from '../../codec/cid.js'
import type { AppendedRecord } from '../../log/batch.js'
import type { Log } from '../../log/log.js'
import type { Page } from '../../log/log-store.js'
import type { LogRecord } from '../../log/record.js'
import type { OperationReader } from '../operation-reader.js'
import type { InternalView, View, ViewState } from './view.js'
import { type Effects, ViewApplier } from './view-applier.js'

/** Gives a view to go on from, so that the log need not be read from its start. `earlier` is the one that is shown. */
export type Resume = (create: () => View, earlier: View | undefined) => Promise<ViewState | undefined> | undefined

export interface MaterializerListener {
  /** Records from this device, or from others, are about to be applied. */
  applying(local: boolean): Effects
  applied(effects: Effects, local: boolean, records: readonly LogRecord[]): void
  /** A new view has taken the place of `earlier`, if there was one. */
  rebuilt(earlier: View | undefined): void
  failed(error: PlaitError): void
}

/**
 * Keeps a view up to date with its log. New records are applied in the tick in which they are appended, if possible. A
 * view that has fallen behind catches up by reading the log. When the log's epoch changes, as it does when stored
 * entries become void, a new view is built, and the old one is shown until that is ready.
 */
export class Materializer {
  /** Why the view can never catch up. */
  halted: PlaitError | undefined
  readonly #log: Log
  readonly #reader: OperationReader
  readonly #runtime: Runtime
  readonly #listener: MaterializerListener
  /** The positions of this device's entries that are still to be applied. */
  #local: Range[] = []
  /** Notified when the view has advanced, and when the materializer winds down or stops. */
  readonly #changed = new Condition()
  #createView: () => View = () => ({ apply: ignore })
  #resume: Resume | undefined
  #applier: ViewApplier | undefined
  /** The log's epoch that `#applier` was built in. */
  #epoch = -1
  #running: Promise<void> | undefined
  /** The latest records that were applied as they came. A view on disk may still be settling them. */
  #applying: Promise<void> | undefined
  #windingDown = false
  #stopped = false

  constructor(reader: OperationReader, runtime: Runtime, listener: MaterializerListener) {
    this.#log = reader.log
    this.#reader = reader
    this.#runtime = runtime
    this.#listener = listener
  }

  get viewState(): ViewState {
    return this.#applier as ViewApplier
  }

  /** The view shows exactly what the log holds. */
  get current(): boolean {
    return this.#hasReached(this.#log.state.end)
  }

  /** Builds the first view, on top of a restored one if there is one. */
  async open(createView: () => View, resume: Resume): Promise<void> {
    const log = this.#log
    this.#resume = resume
    this.#createView = () => {
      const view: InternalView = createView()
      if (view.applyVoid) log.watchReachableVoid()
      return view
    }
    while (!this.current && !this.#stopped) {
      const { epoch } = log
      try {
        await this.#rebuild()
      } catch (error) {
        if (log.epoch === epoch) throw error
      }
    }
    log.observe({ onAppend: (appended) => this.#onAppend(appended), reset: () => this.#catchUp() })
  }

  /** Settles once the view shows the log up to `end`, or has stopped. Gives `undefined` if that is so already. */
  reached(end: number): Promise<void> | undefined {
    if (this.#hasReached(end) || this.#stopped) return undefined
    const reached = this.#changed.until(() => this.#stopped || this.#hasReached(end))
    this.#catchUp()
    return reached
  }

  /** Builds the view again, although the log has not changed. */
  invalidate(): void {
    this.#epoch = -1
    this.#catchUp()
  }

  /** Makes the view empty, for a store that was dropped. */
  clear(): void {
    this.#applier = new ViewApplier(this.#reader, this.#createView())
  }

  /** A close is coming: writes that are on their way still show, but nothing slow is waited for. */
  windDown(): void {
    this.#windingDown = true
    this.#changed.notify()
    if (this.#epoch !== this.#log.epoch) void this.stop()
  }

  async stop(): Promise<void> {
    this.#stopped = true
    this.#changed.notify()
    await Promise.all([this.#running, this.#applying])
  }

  #hasReached(end: number): boolean {
    const applier = this.#applier as ViewApplier
    const isThere = this.#epoch === this.#log.epoch && applier.position >= end
    return isThere && !applier.view.isSettling && applier.unlockable === undefined
  }

  #isLocal({ end }: LogRecord): boolean {
    return rangeAt(this.#local, end - 1) !== undefined
  }

  #onAppend(appended: readonly AppendedRecord[]): void {
    if (this.#stopped) return
    for (const { record, source } of appended) if (!source) extend(this.#local, record.start, record.end)
    const records = appended.map(({ record }) => record)
    const mustWait = (record: LogRecord): boolean => this.#reader.mustWait(record)
    if (this.#running || !this.#hasReached(records[0].start) || records.some(mustWait)) this.#catchUp()
    else {
      const failed = (error: unknown): void => (this.viewState.view.isSettling ? this.#catchUp() : this.#halt(error))
      this.#applying = this.#apply(records).catch(failed)
    }
  }

  /** Applies records to the view that is shown, this device's apart from those of others. */
  async #apply(records: readonly LogRecord[]): Promise<void> {
    const applier = this.#applier as ViewApplier
    const { view } = applier
    for (let first = 0, next = 0; (first < records.length || view.isSettling) && !this.#stopped; first = next) {
      const local = first < records.length && this.#isLocal(records[first])
      const effects = this.#listener.applying(local)
      try {
        for (; next < records.length && this.#isLocal(records[next]) === local; next++) {
          const waiting = applier.apply(records[next], effects)
          if (waiting) await waiting
          if (local) cut(this.#local, 0, records[next].end)
        }
        const settling = view.settle?.(applier, local)
        if (settling) await settling
      } finally {
        this.#listener.applied(effects, local, records.slice(first, next))
      }
    }
    this.#changed.notify()
  }

  async #rebuild(resumes = true): Promise<void> {
    const log = this.#log
    const { epoch } = log
    const earlier = this.#applier?.view
    const restored = resumes ? await this.#resume?.(this.#createView, earlier) : undefined
    const applier = new ViewApplier(this.#reader, restored?.view ?? this.#createView(), restored)
    if (!restored && log.state.checkpoints) await applier.start()
    while (log.epoch === epoch && !this.#stopped) {
      const key = applier.unlockable
      if (key !== undefined && applier.needsOrder) return this.#rebuild(false)
      if (key !== undefined) {
        await applier.unlock(key, await this.#readPending(applier, key), {})
        continue
      }
      if (applier.position >= log.state.end) break
      if (applier.skipMissing()) continue
      const page = await log.read(applier.position, { visible: true })
      for (const record of page.records) {
        const waiting = applier.apply(record, {})
        if (waiting) await waiting
      }
      applier.position = page.next
      if (applier.view.settle) await applier.view.settle(applier)
    }
    if (log.epoch === epoch && !this.#stopped && applier.view.replace) await applier.view.replace(earlier)
    if (log.epoch !== epoch || this.#stopped) return
    this.#applier = applier
    this.#epoch = epoch
    this.#local = []
    this.#listener.rebuilt(earlier)
  }

  #catchUp(): void {
    if (!this.#running && !this.#stopped && !this.current) this.#running = this.#run()
  }

  async #run(): Promise<void> {
    const log = this.#log
    // This may have been called from within `#apply`, which sets `#applying` only when it returns.
    await Promise.resolve().then(() => this.#applying)
    for (let failures = 0; !this.current && !this.#stopped; this.#changed.notify()) {
      const { epoch } = log
      try {
        await (this.#epoch === epoch ? this.#readOn() : this.#rebuild())
      } catch (error) {
        if (hasCode(error, 'TOO_LARGE') || hasCode(error, 'CLOSED')) this.#halt(error)
        else if (this.#windingDown) this.#stopped = true
        else if (log.epoch === epoch && !this.#stopped) await this.#pause(error, failures++)
      }
    }
    this.#running = undefined
  }

  async #readOn(): Promise<void> {
    const applier = this.#applier as ViewApplier
    const key = applier.unlockable
    if (key !== undefined) return applier.needsOrder ? this.#rebuild() : this.#unlock(applier, key)
    const page = await this.#log.read(applier.position, { visible: true })
    if (this.#epoch !== this.#log.epoch) return
    await this.#apply(page.records)
    if (!this.#stopped) applier.position = page.next
  }

  #readPending({ pending }: ViewApplier, key: Hash): Promise<Page> {
    return this.#log.read((pending.get(key) as Range[])[0]?.from ?? Infinity, { visible: true })
  }

  async #unlock(applier: ViewApplier, key: Hash): Promise<void> {
    const page = await this.#readPending(applier, key)
    if (this.#epoch !== this.#log.epoch) return
    const effects = this.#listener.applying(false)
    await applier.unlock(key, page, effects).finally(() => this.#listener.applied(effects, false, page.records))
  }

  async #pause(error: unknown, failures: number): Promise<void> {
    const pause = this.#changed.untilOrTimeout(
      () => this.#stopped || this.#windingDown,
      this.#runtime,
      backOffMs(this.#runtime, failures),
    )
    if (failures === 0) this.#listener.failed(toPlaitError(error, 'STORAGE_FAILED', 'Cannot read the log'))
    await pause
  }

  #halt(error: unknown): void {
    this.#stopped = true
    if (!hasCode(error, 'CLOSED')) {
      this.halted = toPlaitError(error, 'TOO_LARGE', 'Cannot keep the store in memory')
      this.#listener.failed(this.halted)
    }
    this.#changed.notify()
  }
}
