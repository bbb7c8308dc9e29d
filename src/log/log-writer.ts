import { type Range, sizeOf } from '../base/containers/ranges.js'
import { describe, hasCode, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { Runtime } from '../base/runtime.js'
import { type Binary, fromBinary, toBinary } from '../codec/bytes.js'
import type { IndexRow } from '../storage/storage.js'
import { type AppendedRecord, Batch } from './batch.js'
import { NONCE_BYTES } from './format/entry.js'
import type { LogJob } from './jobs.js'
import type { LogStore } from './log-store.js'
import { LogRecord } from './record.js'
import type { Findings } from './recovery/damage.js'
import { encodeState, LogState, withStubsOf } from './state.js'
import type { LogClock } from './time/log-clock.js'
import {
  type AccessEffects,
  computeAccessEffects,
  hasAccessEffects,
  NO_ACCESS_EFFECTS,
} from './validation/access-effects.js'
import { loadCheckpoints } from './validation/load-checkpoints.js'
import { loadRoster } from './validation/load-roster.js'

export const loadScrub = onDemand('repairs', () => import('./recovery/scrub.js'))

export interface LogObserver {
  /** Records were committed. They continue the log without a gap. */
  onAppend?(appended: readonly AppendedRecord[]): void
  /** Stored entries were lost, came back, or have another effect now, so anything derived from the log must start over. */
  reset?(damage: PlaitError | undefined): void
  /** Follows `onAppend` or `reset`, if the records held access entries or void ones. */
  onAccessChange?(accessEffects: AccessEffects): void
  /** Another process that shares the storage has passed on a signal. */
  signalled?(bytes: Uint8Array): void
  /** Another process that shares the storage has removed the log, or storage has gone back to an earlier one. */
  dropped?(reason: PlaitError): void
}

/** The source of records that came from storage itself: from another process, or back from being stranded. */
export const FROM_STORAGE = {}

/** About what one head takes in a saved state. */
const HEAD_BYTES = 48

export interface CommitResult {
  /** How many of the jobs took part. The rest must wait for the next commit. */
  taken: number
  /** Why a job's entries were not stored. */
  failures: Map<LogJob, unknown>
}

/** Makes every change to the stored log. `Log` calls one method at a time: see the opening of log.ts. */
export class LogWriter {
  watchesReachableVoid = false
  readonly logStore: LogStore
  readonly #clock: LogClock
  readonly #nonce: Binary
  readonly #fsync: boolean
  readonly #observer: LogObserver
  #savedBytes = 0
  #bytesSinceSave = 0
  #lost: readonly Range[] = []
  #isOpening = true

  constructor(
    logStore: LogStore,
    clock: LogClock,
    context: { runtime: Runtime; fsync: boolean },
    observer: LogObserver,
  ) {
    this.logStore = logStore
    this.#clock = clock
    this.#nonce = toBinary(context.runtime.randomBytes(NONCE_BYTES))
    this.#fsync = context.fsync
    this.#observer = observer
  }

  /** Names what is damaged, for as long as some of it is missing. */
  get damage(): PlaitError | undefined {
    const { damageState, isDamaged } = this.logStore.state
    if (!isDamaged && this.#lost.length === 0) return undefined
    const where = this.#lost.slice(0, 5).map(({ from, to }) => (to - from > 1 ? `${from}-${to - 1}` : from))
    const message =
      `Stored entries of ${describe(this.logStore.manifest.name)} are damaged or missing` +
      `${where.length > 0 ? `, at positions ${where.join(', ')}` : ''}. The intact part is open; ` +
      `${sizeOf(damageState.stranded)} entries in it cannot be sent to peers until the rest is back. ` +
      'Connect to a peer that has this store to refill it. If none has, repair it with verify'
    return new PlaitError('DAMAGED', message)
  }

  /** Loads the records that storage holds beyond the known state. Scrubs the log if they do not continue that state. */
  async catchUp(): Promise<void> {
    const logStore = this.logStore
    const isOpening = this.#isOpening
    const { end, state, salvaged } = await logStore.summary(isOpening).catch((error: unknown) => {
      if (hasCode(error, 'CLOSED')) this.#observer.dropped?.(error as PlaitError)
      throw error
    })
    const saved = (): LogState | undefined => state && LogState.decode(logStore.manifest, state)
    this.#isOpening = false
    if (isOpening) {
      this.#savedBytes = state?.length ?? 0
      const first = saved()
      await loadRules(first ?? logStore.state)
      if (first) this.#adopt(first)
    }
    if (salvaged || end < logStore.state.end || (isOpening && logStore.state.end === 0 && end > 0))
      return this.quarantineDamage(true)
    while (logStore.state.end < end) {
      const range = { after: logStore.state.end, upTo: end, reverse: false, maxBytes: LOCAL.readBytes }
      const page = await logStore.use((storage, log) => storage.read(log, range))
      for (const stored of page.length > 0 ? page : [undefined]) {
        const record = stored && LogRecord.parse(logStore.manifest.id, stored)
        // A record that starts early was merged by a pruning, whose commit has saved the state.
        const later = record && (record.damageState || record.start < logStore.state.end) && saved()
        if (later && later.end >= record.end) {
          await loadRules(later)
          this.#adopt(later)
          break
        }
        if (record?.start !== logStore.state.end || record.damageState) return this.quarantineDamage(true)
        const accessEffects = await computeAccessEffects(logStore, [record]).catch((error: unknown) =>
          hasCode(error, 'DAMAGED') ? undefined : Promise.reject(error),
        )
        if (!accessEffects) return this.quarantineDamage(true)
        this.advance([{ record, source: FROM_STORAGE }], accessEffects)
      }
    }
  }

  newBatch(logStore = this.logStore): Batch {
    return new Batch(logStore, this.#clock, this.#nonce)
  }

  /** Stores the entries of the first jobs in one commit, starting over if the log has changed. It never rejects. */
  async commit(jobs: readonly LogJob[]): Promise<CommitResult> {
    const result: CommitResult = { taken: jobs.length, failures: new Map() }
    try {
      for (;;) {
        const { state } = this.logStore
        const { end } = state
        const batch = this.newBatch()
        try {
          await fill(batch, jobs, result)
          if (batch.end === end || (await this.#store(batch))) return result
          await this.catchUp()
        } catch (error) {
          if (!hasCode(error, 'DAMAGED')) throw error
          await this.quarantineDamage(false)
          if (this.logStore.state === state) throw error
        }
        if (this.logStore.state.end === end) throw new PlaitError('STORAGE_FAILED', 'Storage refuses to extend the log')
      }
    } catch (error) {
      const failure = toPlaitError(error, 'STORAGE_FAILED', 'The write was not stored')
      for (const job of jobs) if (!result.failures.has(job)) result.failures.set(job, failure)
      return result
    }
  }

  /** Scrubs the log and stores the result. Unless `stateIsStale`, nothing is stored if the scrub finds no new fault. */
  async quarantineDamage(stateIsStale: boolean, findings?: Findings): Promise<void> {
    const { scrub } = await loadScrub()
    for (;;) {
      const { state, damageRecord, index, lost, completesIndex } = await scrub(this.logStore, findings)
      if (!stateIsStale && !completesIndex && lost.length === 0 && index.length === 0) return
      if (await this.storeRecovered(state, [damageRecord], { index, completesIndex }, lost)) return
    }
  }

  /**
   * Stores a state that recovery has built, with its damage record and any records after that, and adopts it. Returns
   * false, with nothing changed, if another process has appended first. `lost` are the positions that `damage` names.
   */
  async storeRecovered(
    state: LogState,
    added: LogRecord[],
    rows: { index: IndexRow[]; completesIndex?: boolean },
    lost: Range[] = [],
  ): Promise<boolean> {
    const records = added.map(({ end, bytes }) => ({ end, bytes }))
    const last = [...state.heads.keys()].at(-1)
    const newest = last && fromBinary(last)
    const commit = { after: added[0].start, records, ...rows, state: encodeState(state), fsync: true, newest }
    if (!(await this.logStore.append(commit))) return false
    this.#lost = lost
    this.#adopt(state)
    return true
  }

  /** Signs and stores a batch. Returns false, with nothing changed, if another process has appended first. */
  async #store(batch: Batch): Promise<boolean> {
    const logStore = this.logStore
    const { appended, index } = await batch.toRecords()
    const added = appended.map(({ record }) => record)
    const accessEffects =
      batch.isPlain && !batch.permissions.canVoid ? NO_ACCESS_EFFECTS : await computeAccessEffects(logStore, added)
    const records = added.map(({ end, bytes }) => ({ end, bytes }))
    const grown = added.reduce((total, { bytes }) => total + bytes.length, 0)
    const state = this.#isSaveDue(batch, grown, accessEffects)
      ? this.#stateAfter(batch, added, grown, accessEffects)
      : undefined
    const { entries } = added[added.length - 1]
    const newest = fromBinary(entries[entries.length - 1].hash)
    const commit = { after: logStore.state.end, records, index, state, fsync: this.#fsync, newest }
    if (!(await logStore.append(commit))) return false
    this.advance(appended, accessEffects)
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
  #isSaveDue(batch: Batch, grown: number, { voidSetChanged, needsResync, resolved }: AccessEffects): boolean {
    const size = Math.max(this.#savedBytes, batch.headCount * HEAD_BYTES)
    return (
      voidSetChanged ||
      needsResync ||
      resolved?.isChanged ||
      size <= Math.max(LOCAL.stateSavedEveryCommitBytes, this.#bytesSinceSave + grown)
    )
  }

  #stateAfter(
    batch: Batch,
    added: LogRecord[],
    grown: number,
    { scanned, access, resolved }: AccessEffects,
  ): Uint8Array {
    const { state } = this.logStore
    return encodeState({
      end: batch.end,
      bytes: state.bytes + grown,
      heads: scanned?.heads ?? batch.heads(),
      damageState: state.damageState,
      voidRanges: (scanned ?? state).voidRanges,
      access: access.length > 0 ? [...state.access, ...access] : state.access,
      missing: resolved?.missing ?? withStubsOf(state.missing, added),
      savedCheckpoints: (resolved ?? state).savedCheckpoints,
    })
  }

  /** Takes in records that storage has committed, and tells the observers. */
  advance(appended: readonly AppendedRecord[], accessEffects: AccessEffects): void {
    const logStore = this.logStore
    const { resolved } = accessEffects
    for (const { record } of appended) {
      logStore.advance(record)
      this.#bytesSinceSave += record.bytes.length
    }
    logStore.state.learn(accessEffects.access)
    if (accessEffects.scanned) logStore.state.adopt(accessEffects.scanned)
    if (resolved) logStore.state.adoptPruning(resolved)
    const hasNewPayloads = resolved?.isChanged || appended[0].record.replacement?.filled.length
    if (hasNewPayloads || accessEffects.voidSetChanged || (accessEffects.reachableVoid && this.watchesReachableVoid))
      this.#observer.reset?.(undefined)
    else this.#observer.onAppend?.(appended)
    if (hasAccessEffects(accessEffects)) this.#observer.onAccessChange?.(accessEffects)
  }

  #adopt(state: LogState): void {
    this.#bytesSinceSave = 0
    this.logStore.replaceState(state)
    this.#observer.reset?.(this.damage)
  }
}

/** Loads the rules that a state needs. Throws if its manifest has a scope that they cannot read. */
async function loadRules({ permissions, savedCheckpoints }: LogState): Promise<unknown> {
  if (savedCheckpoints.length > 0) await loadCheckpoints()
  if (permissions.hasRoster) await loadRoster()
  return permissions.roster
}

/** Has the jobs add their entries in turn. One that is refused before it has added any fails alone. */
async function fill(batch: Batch, jobs: readonly LogJob[], result: CommitResult): Promise<void> {
  result.failures.clear()
  for (let index = 0; index < result.taken; index++) {
    const job = jobs[index]
    // Void ranges and keys are updated only by a commit. If the batch may change them, a local write must wait for the
    // next commit, and the jobs behind it wait too.
    if ((job.isLocal && !batch.isPlain) || (index > 0 && (job.isAlone || jobs[0].isAlone))) {
      result.taken = index
      return
    }
    const { end } = batch
    try {
      const adding = job.addTo(batch)
      if (adding) await adding
    } catch (error) {
      if (hasCode(error, 'DAMAGED') || batch.end !== end) throw error
      result.failures.set(job, error)
    }
  }
}
