import { type Range, sizeOf } from '../base/containers/ranges.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { IndexRow } from '../storage/storage.js'
import { type AppendedRecord, Batch } from './batch.js'
import type { LogStore } from './log-store.js'
import { LogRecord } from './record.js'
import { type DamageState, type Findings, isDamaged } from './recovery/damage.js'
import { encodeState, LogState } from './state.js'
import {
  type AccessEffects,
  computeAccessEffects,
  hasAccessEffects,
  NO_ACCESS_EFFECTS,
} from './validation/access-effects.js'

export const loadRecovery = onDemand('repairs', () => import('./recovery/index.js'))

export interface LogObserver {
  /** Records were committed. They continue the log without a gap. */
  onAppend(appended: readonly AppendedRecord[]): void
  /** Entries were lost, came back, became void or ceased to be, so anything derived from the log must start over. */
  reset(damage: PlaitError | undefined): void
  /** Follows `onAppend` or `reset`, if the records held access entries or void ones. */
  onAccessChange?(accessEffects: AccessEffects): void
  /** Another process that shares the storage has passed on a signal. */
  signalled?(bytes: Uint8Array): void
  /** Another process that shares the storage has removed the log, or storage has gone back to an earlier one. */
  dropped?(reason: PlaitError): void
}

/** The source of records that came from storage itself: from another process, or back from being stranded. */
const FROM_STORAGE = {}

/** About what one head takes in a saved state. */
const HEAD_BYTES = 48

/** Makes every change to the stored log. `Log` calls one method at a time: see the opening of log.ts. */
export class LogWriter {
  watchesReachableVoid = false
  readonly #logStore: LogStore
  readonly #fsync: boolean
  readonly #observer: LogObserver
  #savedBytes = 0
  #bytesSinceSave = 0
  #lost: readonly Range[] = []
  #isOpening = true

  constructor(logStore: LogStore, fsync: boolean, observer: LogObserver) {
    this.#logStore = logStore
    this.#fsync = fsync
    this.#observer = observer
  }

  /** Names what is damaged, for as long as some of it is missing. */
  get damage(): PlaitError | undefined {
    const { damageState } = this.#logStore.state
    if (!isDamaged(damageState) && this.#lost.length === 0) return undefined
    const where = this.#lost.slice(0, 5).map(({ from, to }) => (to - from > 1 ? `${from}-${to - 1}` : from))
    const message =
      `Stored entries of ${describe(this.#logStore.manifest.name)} are damaged or missing` +
      `${where.length > 0 ? `, at positions ${where.join(', ')}` : ''}. The intact part is open; ` +
      `${sizeOf(damageState.stranded)} entries in it cannot be sent to peers until the rest is back. ` +
      'Connect to a peer that has this store to refill it. If none has, repair it with verify'
    return new PlaitError('DAMAGED', message)
  }

  /** Loads the records that storage holds beyond the known state. Scrubs the log if they do not continue that state. */
  async catchUp(): Promise<void> {
    const logStore = this.#logStore
    const isOpening = this.#isOpening
    const { end, state } = await logStore.summary(isOpening).catch((error: unknown) => {
      if (hasCode(error, 'CLOSED')) this.#observer.dropped?.(error as PlaitError)
      throw error
    })
    const saved = (): LogState | undefined => state && LogState.decode(logStore.manifest.access, state)
    this.#isOpening = false
    if (isOpening && state) {
      this.#savedBytes = state.length
      const first = saved()
      if (first) this.#adopt(first)
    }
    if (end < logStore.state.end || (isOpening && logStore.state.end === 0 && end > 0))
      return this.quarantineDamage(true)
    while (logStore.state.end < end) {
      const range = { after: logStore.state.end, upTo: end, reverse: false, maxBytes: LOCAL.readBytes }
      const page = await logStore.use((storage, log) => storage.read(log, range))
      for (const stored of page.length > 0 ? page : [undefined]) {
        const record = stored && LogRecord.parse(logStore.manifest.id, stored)
        const later = record?.damageState && saved()
        if (later && later.end >= record.end) {
          this.#adopt(later)
          break
        }
        if (record?.start !== logStore.state.end || record.damageState) return this.quarantineDamage(true)
        const accessEffects = await computeAccessEffects(logStore, [record]).catch((error: unknown) =>
          hasCode(error, 'DAMAGED') ? undefined : Promise.reject(error),
        )
        if (!accessEffects) return this.quarantineDamage(true)
        this.#advance([{ record, source: FROM_STORAGE }], accessEffects)
      }
    }
  }

  /** Lets `fill` build a batch and stores it, starting over if the log turns out to have changed. */
  async commit(fill: (batch: Batch) => Promise<void>): Promise<void> {
    for (;;) {
      const { state } = this.#logStore
      const { end } = state
      const batch = new Batch(this.#logStore)
      try {
        await fill(batch)
        if (batch.end === end || (await this.#store(batch))) return
        await this.catchUp()
      } catch (error) {
        if (!hasCode(error, 'DAMAGED')) throw error
        await this.quarantineDamage(false)
        if (this.#logStore.state === state) throw error
      }
      if (this.#logStore.state.end === end) throw new PlaitError('STORAGE_FAILED', 'Storage refuses to extend the log')
    }
  }

  /** Scrubs the log and stores the result. Unless `stateIsStale`, nothing is stored if the scrub finds no new fault. */
  async quarantineDamage(stateIsStale: boolean, findings?: Findings): Promise<void> {
    const { scrub } = await loadRecovery()
    for (;;) {
      const { state, damageRecord, index, lost } = await scrub(this.#logStore, findings)
      if (!stateIsStale && lost.length === 0 && index.length === 0) return
      if (!(await this.#damageRecord(damageRecord, state, index))) continue
      this.#lost = lost
      this.#adopt(state)
      return
    }
  }

  /** Appends again the stranded entries whose parents are back, and ends the damage once nothing is missing. */
  async reattachStranded(): Promise<void> {
    const logStore = this.#logStore
    const state = await (await loadRecovery()).reattachStranded(logStore, FROM_STORAGE, (fill) => this.commit(fill))
    if (!state) return
    const damageRecord = LogRecord.ofDamage(logStore.manifest.id, state.end - 1, state.end, state.damageState)
    if (!(await this.#damageRecord(damageRecord, state, []))) return
    this.#lost = []
    this.#adopt(state)
  }

  /** Stores, in one commit, the damage record that ends the damage and the entries that replace the stranded ones. */
  async replaceStranded(
    damageState: DamageState,
    fill: (batch: Batch, logStore: LogStore) => Promise<void>,
  ): Promise<void> {
    const { withoutDamage } = await loadRecovery()
    for (; this.#logStore.state.damageState === damageState; await this.catchUp()) {
      const state = withoutDamage(this.#logStore)
      const whole = this.#logStore.under(state)
      const damageRecord = LogRecord.ofDamage(whole.manifest.id, state.end - 1, state.end, state.damageState)
      const batch = new Batch(whole)
      await fill(batch, whole)
      const { appended, index } = await batch.seal()
      const added = appended.map(({ record }) => record)
      const { access, scanned } = await computeAccessEffects(whole, added)
      for (const record of added) state.advance(record)
      state.learn(access)
      if (scanned) state.adopt(scanned)
      if (!(await this.#damageRecord(damageRecord, state, index, added))) continue
      this.#lost = []
      return this.#adopt(state)
    }
    throw new PlaitError('DAMAGED', 'The store changed during the repair. Run it again')
  }

  /** Signs and stores a batch. Returns false, with nothing changed, if another process has appended first. */
  async #store(batch: Batch): Promise<boolean> {
    const logStore = this.#logStore
    const { appended, index } = await batch.seal()
    const added = appended.map(({ record }) => record)
    const accessEffects =
      batch.isPlain && !batch.permissions.canVoid ? NO_ACCESS_EFFECTS : await computeAccessEffects(logStore, added)
    const records = added.map(({ end, bytes }) => ({ end, bytes }))
    const grown = added.reduce((total, { bytes }) => total + bytes.length, 0)
    const state = this.#isSaveDue(batch, grown, accessEffects)
      ? this.#stateAfter(batch, grown, accessEffects)
      : undefined
    const commit = { after: logStore.state.end, records, index, state, fsync: this.#fsync }
    if (!(await logStore.append(commit))) return false
    this.#advance(appended, accessEffects)
    if (state) {
      this.#savedBytes = state.length
      this.#bytesSinceSave = 0
    }
    const [{ record, source }] = appended
    if (appended.length === 1 && !source && !hasAccessEffects(accessEffects))
      logStore.coalesce(record, state !== undefined)
    return true
  }

  /**
   * With thousands of heads or members, saving the state on every commit would make a commit's cost grow with their
   * number. So a large state is saved only once the log has grown by the state's size, or after a void scan that would
   * be costly to repeat at the next open.
   */
  #isSaveDue(batch: Batch, grown: number, { voidSetChanged, needsResync }: AccessEffects): boolean {
    const size = Math.max(this.#savedBytes, batch.headCount * HEAD_BYTES)
    return (
      voidSetChanged || needsResync || size <= Math.max(LOCAL.stateSavedEveryCommitBytes, this.#bytesSinceSave + grown)
    )
  }

  #stateAfter(batch: Batch, grown: number, { scanned, access }: AccessEffects): Uint8Array {
    const { state } = this.#logStore
    return encodeState({
      end: batch.end,
      bytes: state.bytes + grown,
      heads: scanned?.heads ?? batch.heads(),
      damageState: state.damageState,
      voidRanges: (scanned ?? state).voidRanges,
      access: access.length > 0 ? [...state.access, ...access] : state.access,
    })
  }

  /** Appends the damage record `damageRecord` and any `more` records, with `state`. False if another process appended first. */
  #damageRecord(
    damageRecord: LogRecord,
    state: LogState,
    index: readonly IndexRow[],
    more: LogRecord[] = [],
  ): Promise<boolean> {
    const records = [damageRecord, ...more].map(({ end, bytes }) => ({ end, bytes }))
    const commit = { after: damageRecord.start, records, index, state: encodeState(state), fsync: true }
    return this.#logStore.append(commit)
  }

  #advance(appended: readonly AppendedRecord[], accessEffects: AccessEffects): void {
    const logStore = this.#logStore
    for (const { record } of appended) {
      logStore.advance(record)
      this.#bytesSinceSave += record.bytes.length
    }
    logStore.state.learn(accessEffects.access)
    if (accessEffects.scanned) logStore.state.adopt(accessEffects.scanned)
    if (accessEffects.voidSetChanged || (accessEffects.reachableVoid && this.watchesReachableVoid))
      this.#observer.reset(undefined)
    else this.#observer.onAppend(appended)
    if (hasAccessEffects(accessEffects)) this.#observer.onAccessChange?.(accessEffects)
  }

  #adopt(state: LogState): void {
    this.#bytesSinceSave = 0
    this.#logStore.replaceState(state)
    this.#observer.reset(this.damage)
  }
}
