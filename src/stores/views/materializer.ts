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
import type { InternalView, View } from './view.js'
import { type Effects, ViewApplier, type ViewState } from './view-applier.js'

export interface MaterializerListener {
  /** Records from this device, or from others, are about to be applied. */
  applying(local: boolean): Effects
  applied(effects: Effects, local: boolean, records: readonly LogRecord[]): void
  /** A view built from the start of the log has taken the place of `earlier`, if there was one. */
  rebuilt(earlier: View | undefined): void
  failed(error: PlaitError): void
}

/**
 * Keeps a view up to date with its log. New records are applied in the tick in which they are appended, if possible. A
 * view that has fallen behind catches up by reading the log. When the log's epoch changes, as it does when stored
 * entries become void, a new view is built from the start, and the old one is shown until that is ready.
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
  #applier: ViewApplier | undefined
  /** The log's epoch that `#applier` was built in. */
  #epoch = -1
  #running: Promise<void> | undefined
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
  async open(createView: () => View, restore: (create: () => View) => Promise<ViewState | undefined>): Promise<void> {
    const log = this.#log
    this.#createView = () => {
      const view: InternalView = createView()
      if (view.applyVoid) log.watchReachableVoid()
      return view
    }
    while (!this.current && !this.#stopped) {
      const { epoch } = log
      try {
        const restored = await restore(this.#createView)
        if (log.epoch === epoch) await this.#rebuild(restored)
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
    await this.#running
  }

  #hasReached(end: number): boolean {
    const applier = this.#applier as ViewApplier
    return this.#epoch === this.#log.epoch && applier.position >= end && applier.unlockable === undefined
  }

  #isLocal({ end }: LogRecord): boolean {
    return rangeAt(this.#local, end - 1) !== undefined
  }

  #onAppend(appended: readonly AppendedRecord[]): void {
    if (this.#stopped) return
    for (const { record, source } of appended) if (!source) extend(this.#local, record.start, record.end)
    const records = appended.map(({ record }) => record)
    const mustWait = ({ entries }: LogRecord): boolean => entries.some((entry) => this.#reader.mustWait(entry))
    if (this.#running || !this.#hasReached(records[0].start) || records.some(mustWait)) this.#catchUp()
    else this.#apply(records, false).catch((error: unknown) => this.#halt(error))
  }

  /**
   * Applies records to the view that is shown. Without `mayWait`, it stops at the first operation that needs other
   * entries to be read, and leaves the rest to `#catchUp`.
   */
  async #apply(records: readonly LogRecord[], mayWait: boolean): Promise<void> {
    const applier = this.#applier as ViewApplier
    for (let first = 0, next = 0; first < records.length && !this.#stopped; first = next) {
      const local = this.#isLocal(records[first])
      const effects = this.#listener.applying(local)
      try {
        for (; next < records.length && this.#isLocal(records[next]) === local; next++) {
          const record = records[next]
          const waiting = applier.apply(record, effects, record.end, mayWait)
          if (waiting) await waiting
          if (applier.position < record.end) return this.#catchUp()
          if (local) cut(this.#local, 0, record.end)
        }
      } finally {
        this.#listener.applied(effects, local, records.slice(first, next))
      }
    }
    this.#changed.notify()
  }

  async #rebuild(restored?: ViewState): Promise<void> {
    const log = this.#log
    const { epoch } = log
    const applier = new ViewApplier(this.#reader, restored?.view ?? this.#createView(), restored)
    while (log.epoch === epoch && !this.#stopped) {
      const key = applier.unlockable
      if (key !== undefined && applier.needsOrder) return this.#rebuild()
      if (key !== undefined) {
        await applier.unlock(key, await this.#readPending(applier, key), {})
        continue
      }
      if (applier.position >= log.state.end) break
      const page = await log.read(applier.position, { visible: true })
      for (const record of page.records) {
        const waiting = applier.apply(record, {})
        if (waiting) await waiting
      }
      applier.position = page.next
    }
    if (log.epoch !== epoch || this.#stopped) return
    const earlier = this.#applier?.view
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
    await this.#apply(page.records, true)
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
