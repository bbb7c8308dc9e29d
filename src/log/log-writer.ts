import { type Range, sizeOf } from '../base/containers/ranges.js'
import { describe, hasCode, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { onDemand } from '../base/on-demand.js'
import type { IndexRow } from '../storage/storage.js'
import { type Arrival, Batch } from './batch.js'
import type { Archive } from './log-store.js'
import { LogRecord } from './record.js'
import { type Findings, isWounded, type Wounds } from './recovery/damage.js'
import { encodeState, LogState } from './state.js'
import { isEventful, type Judgement, judge, UNEVENTFUL } from './validation/access-effects.js'

export const loadRepairs = onDemand('repairs', () => import('./recovery/index.js'))

export interface LogObserver {
  /** Records were committed. They continue the log without a gap. */
  grew(arrivals: readonly Arrival[]): void
  /** Entries were lost, came back or changed their verdict, so anything derived from the log must start over. */
  reset(damage: PlaitError | undefined): void
  /** Follows either of the others, if the records held access entries or void ones. */
  judged?(judgement: Judgement): void
  /** Another process that shares the storage has passed on a signal. */
  signalled?(bytes: Uint8Array): void
  /** Another process that shares the storage has removed the log, or storage has gone back to an earlier one. */
  dropped?(reason: PlaitError): void
}

/** The source of records that came from storage itself: from another process, or back from being stranded. */
const FROM_STORAGE = {}

/** About what one head takes in a saved state. */
const HEAD_BYTES = 48

/** Everything that changes the stored log. Its owner calls one method at a time. */
export class Ledger {
  mindsBuried = false
  readonly #archive: Archive
  readonly #fsync: boolean
  readonly #observer: LogObserver
  #savedBytes = 0
  #bytesSinceSave = 0
  #lost: readonly Range[] = []
  #isOpening = true

  constructor(archive: Archive, fsync: boolean, observer: LogObserver) {
    this.#archive = archive
    this.#fsync = fsync
    this.#observer = observer
  }

  /** Names what is damaged, for as long as some of it is missing. */
  get damage(): PlaitError | undefined {
    const { wounds } = this.#archive.state
    if (!isWounded(wounds) && this.#lost.length === 0) return undefined
    const where = this.#lost.slice(0, 5).map(({ from, to }) => (to - from > 1 ? `${from}-${to - 1}` : from))
    const message =
      `Stored entries of ${describe(this.#archive.manifest.name)} are damaged or missing` +
      `${where.length > 0 ? `, at positions ${where.join(', ')}` : ''}. The intact part is open; ` +
      `${sizeOf(wounds.stranded)} entries in it cannot be sent to peers until the rest is back. ` +
      'Connect to a peer that has this store to refill it. If none has, repair it with verify'
    return new PlaitError('DAMAGED', message)
  }

  /** Takes up whatever storage holds beyond the known state. */
  async catchUp(): Promise<void> {
    const archive = this.#archive
    const isOpening = this.#isOpening
    const { end, state } = await archive.summary(isOpening).catch((error: unknown) => {
      if (hasCode(error, 'CLOSED')) this.#observer.dropped?.(error as PlaitError)
      throw error
    })
    const saved = (): LogState | undefined => state && LogState.decode(archive.manifest.access, state)
    this.#isOpening = false
    if (isOpening && state) {
      this.#savedBytes = state.length
      const first = saved()
      if (first) this.#adopt(first)
    }
    if (end < archive.state.end || (isOpening && archive.state.end === 0 && end > 0)) return this.salvage(true)
    while (archive.state.end < end) {
      const range = { after: archive.state.end, upTo: end, reverse: false, maxBytes: LOCAL.readBytes }
      const page = await archive.use((storage, log) => storage.read(log, range))
      for (const stored of page.length > 0 ? page : [undefined]) {
        const record = stored && LogRecord.parse(archive.manifest.id, stored)
        const later = record?.wounds && saved()
        if (later && later.end >= record.end) {
          this.#adopt(later)
          break
        }
        if (record?.start !== archive.state.end || record.wounds) return this.salvage(true)
        const judgement = await judge(archive, [record]).catch((error: unknown) =>
          hasCode(error, 'DAMAGED') ? undefined : Promise.reject(error),
        )
        if (!judgement) return this.salvage(true)
        this.#advance([{ record, source: FROM_STORAGE }], judgement)
      }
    }
  }

  /** Lets `fill` build a batch and stores it, starting over if the log turns out to have changed. */
  async commit(fill: (batch: Batch) => Promise<void>): Promise<void> {
    for (;;) {
      const { state } = this.#archive
      const { end } = state
      const batch = new Batch(this.#archive)
      try {
        await fill(batch)
        if (batch.end === end || (await this.#store(batch))) return
        await this.catchUp()
      } catch (error) {
        if (!hasCode(error, 'DAMAGED')) throw error
        await this.salvage(false)
        if (this.#archive.state === state) throw error
      }
      if (this.#archive.state.end === end) throw new PlaitError('STORAGE_FAILED', 'Storage refuses to extend the log')
    }
  }

  /** Checks every record, and sets aside what cannot be used. */
  async salvage(stateIsStale: boolean, findings?: Findings): Promise<void> {
    const { survey } = await loadRepairs()
    for (;;) {
      const { state, note, index, lost } = await survey(this.#archive, findings)
      if (!stateIsStale && lost.length === 0 && index.length === 0) return
      if (!(await this.#note(note, state, index))) continue
      this.#lost = lost
      this.#adopt(state)
      return
    }
  }

  /** Takes stranded records back in, as far as their parents have returned. */
  async heal(): Promise<void> {
    const archive = this.#archive
    const state = await (await loadRepairs()).heal(archive, FROM_STORAGE, (fill) => this.commit(fill))
    if (!state) return
    const note = LogRecord.ofWounds(archive.manifest.id, state.end - 1, state.end, state.wounds)
    if (!(await this.#note(note, state, []))) return
    this.#lost = []
    this.#adopt(state)
  }

  /** The note that ends the damage and the entries that take the place of the stranded ones are one commit. */
  async replaceStranded(wounds: Wounds, fill: (batch: Batch, archive: Archive) => Promise<void>): Promise<void> {
    const { withoutWounds } = await loadRepairs()
    for (; this.#archive.state.wounds === wounds; await this.catchUp()) {
      const state = withoutWounds(this.#archive)
      const whole = this.#archive.under(state)
      const note = LogRecord.ofWounds(whole.manifest.id, state.end - 1, state.end, state.wounds)
      const batch = new Batch(whole)
      await fill(batch, whole)
      const { arrivals, index } = await batch.seal()
      const added = arrivals.map(({ record }) => record)
      const { access, reviewed } = await judge(whole, added)
      for (const record of added) state.advance(record)
      state.learn(access)
      if (reviewed) state.adopt(reviewed)
      if (!(await this.#note(note, state, index, added))) continue
      this.#lost = []
      return this.#adopt(state)
    }
    throw new PlaitError('DAMAGED', 'The store changed during the repair. Run it again')
  }

  async #store(batch: Batch): Promise<boolean> {
    const archive = this.#archive
    const { arrivals, index } = await batch.seal()
    const added = arrivals.map(({ record }) => record)
    const judgement = batch.isPlain && !batch.permissions.canVoid ? UNEVENTFUL : await judge(archive, added)
    const records = added.map(({ end, bytes }) => ({ end, bytes }))
    const grown = added.reduce((total, { bytes }) => total + bytes.length, 0)
    const state = this.#isSaveDue(batch, grown, judgement) ? this.#stateAfter(batch, grown, judgement) : undefined
    const commit = { after: archive.state.end, records, index, state, fsync: this.#fsync }
    if (!(await archive.append(commit))) return false
    this.#advance(arrivals, judgement)
    if (state) {
      this.#savedBytes = state.length
      this.#bytesSinceSave = 0
    }
    const [{ record, source }] = arrivals
    if (arrivals.length === 1 && !source && !isEventful(judgement)) archive.extendStreak(record, state !== undefined)
    return true
  }

  /**
   * With thousands of heads or members, saving the state on every commit would make a commit's cost grow with their
   * number. So a large one waits until the log has grown by as much, unless it was costly to work out.
   */
  #isSaveDue(batch: Batch, grown: number, { overturned, released }: Judgement): boolean {
    const size = Math.max(this.#savedBytes, batch.headCount * HEAD_BYTES)
    return overturned || released || size <= Math.max(LOCAL.stateSavedEveryCommitBytes, this.#bytesSinceSave + grown)
  }

  #stateAfter(batch: Batch, grown: number, { reviewed, access }: Judgement): Uint8Array {
    const { state } = this.#archive
    return encodeState({
      end: batch.end,
      bytes: state.bytes + grown,
      heads: reviewed?.heads ?? batch.heads(),
      wounds: state.wounds,
      verdicts: (reviewed ?? state).verdicts,
      access: access.length > 0 ? [...state.access, ...access] : state.access,
    })
  }

  #note(note: LogRecord, state: LogState, index: readonly IndexRow[], more: LogRecord[] = []): Promise<boolean> {
    const records = [note, ...more].map(({ end, bytes }) => ({ end, bytes }))
    const commit = { after: note.start, records, index, state: encodeState(state), fsync: true }
    return this.#archive.append(commit)
  }

  #advance(arrivals: readonly Arrival[], judgement: Judgement): void {
    const archive = this.#archive
    for (const { record } of arrivals) {
      archive.advance(record)
      this.#bytesSinceSave += record.bytes.length
    }
    archive.state.learn(judgement.access)
    if (judgement.reviewed) archive.state.adopt(judgement.reviewed)
    if (judgement.overturned || (judgement.buried && this.mindsBuried)) this.#observer.reset(undefined)
    else this.#observer.grew(arrivals)
    if (isEventful(judgement)) this.#observer.judged?.(judgement)
  }

  #adopt(state: LogState): void {
    this.#bytesSinceSave = 0
    this.#archive.replaceState(state)
    this.#observer.reset(this.damage)
  }
}
