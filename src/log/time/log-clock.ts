// The problem: an entry may not be dated before its parents, so one write under a clock that was a year ahead would
// give every later entry the same time, for a year. Of two edits made apart, the one on the longer branch would win.
//
// So while the log is ahead of the clock, the time of new entries runs on from the log's:
// 1. It runs by the time that really passes, so that on every device a later edit has a later time.
// 2. It runs a little slower, so that the calendar catches up in the end.
// 3. It never runs faster. Devices adopt each other's times, and would otherwise drive them ever further ahead.
//
// Example: the log's latest entry is dated noon next year. An edit ten minutes after it came is dated 12:09 that day.

import { ignore } from '../../base/async/waiting.js'
import { LOCAL } from '../../base/limits.js'
import { clampTime, type Runtime } from '../../base/runtime.js'
import { ByteReader, ByteWriter } from '../../codec/bytes.js'
import type { CidText } from '../../codec/cid.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { LogRecord } from '../record.js'
import type { LogState } from '../state.js'

/** Gives the time for an entry whose latest parent has this time. */
export type Dating = (parentTime: number) => number

/** The log's time at one moment, and what this device's clock said then. */
interface Anchor {
  time: number
  local: number
}

const TIME_BYTES = 6

/** Dates the entries that this device writes in one log, and saves its time for as long as the log is ahead. */
export class LogClock {
  /** The time of the latest entry that counts. */
  #latest = 0
  #store: ((bytes: Uint8Array) => void) | undefined
  readonly #runtime: Runtime
  #anchor: (Anchor & { elapsed: number }) | undefined
  #saved: Anchor | undefined

  constructor(runtime: Runtime) {
    this.#runtime = runtime
  }

  /** An entry that is dated after this is in the future, by more than clocks usually differ. */
  get latestPlausible(): number {
    return this.#runtime.now() + LOCAL.clockToleranceMs
  }

  get isAhead(): boolean {
    return this.#latest > this.latestPlausible
  }

  /**
   * Restores the saved time, and saves it from now on. `schedule` must run a task before the log closes. A failed save
   * is ignored: at worst, the time for which the log is next closed goes uncounted.
   */
  async keepIn(storage: Storage, log: CidText, schedule: (task: () => Promise<void>) => unknown): Promise<void> {
    const name = metadataKey(log, 'clock')
    const saved = this.isAhead && (await wrapStorageErrors(() => storage.manifest(name)).catch(ignore))
    if (saved) this.#restore(saved)
    this.#store = (bytes) => schedule(() => wrapStorageErrors(() => storage.create(name, bytes)).catch(ignore))
    this.#saveIfDue()
  }

  onAppend(appended: readonly { record: LogRecord }[], state: LogState): void {
    let latest = this.#latest
    for (const { record } of appended) {
      for (const [index, { time }] of record.entries.entries()) {
        if (time > latest && !state.isVoid(record.start + index)) latest = time
      }
    }
    if (latest !== this.#latest) this.#follow(latest)
  }

  reset({ heads }: LogState): void {
    this.#follow([...heads.values()].reduce((latest, { time }) => Math.max(latest, time), 0))
  }

  /**
   * Dates the entries of one commit. The log's time runs on only for an entry whose parents are as late as `latest`.
   */
  dating(): Dating {
    const latest = this.#latest
    const now = this.#runtime.now()
    const runOn = this.#runOn(now)
    return (parentTime) => clampTime(Math.max(now || 0, parentTime, parentTime >= latest ? runOn : 0))
  }

  /** `latest` falls only when entries have become void. */
  #follow(latest: number): void {
    if (latest !== this.#latest) {
      const local = this.#runtime.now()
      const time = latest > this.#latest ? Math.max(latest, this.#runOn(local)) : latest
      this.#latest = latest
      this.#anchor = { time, local, elapsed: this.#runtime.elapsed() }
    }
    this.#saveIfDue()
  }

  /** Saves the bytes for `#restore`, unless the log is not ahead, or the last save is close enough. */
  #saveIfDue(): void {
    if (!this.#store || !this.isAhead) return
    const local = clampTime(this.#runtime.now())
    const time = clampTime(this.#runOn(local))
    if (this.#saved && Math.abs(time - byClock(this.#saved, local)) < LOCAL.clockSavedWithinMs) return
    this.#saved = { time, local }
    this.#store(new ByteWriter().uint(this.#latest, TIME_BYTES).uint(time, TIME_BYTES).uint(local, TIME_BYTES).copy())
  }

  /**
   * Adds the time for which the log was closed. The saved bytes are only a hint, and are ignored if they do not fit the
   * log.
   */
  #restore(bytes: Uint8Array): void {
    if (bytes.length !== 3 * TIME_BYTES || !this.#anchor) return
    const reader = new ByteReader(bytes)
    const [latest, time, local] = [0, 0, 0].map(() => reader.uint(TIME_BYTES))
    if (latest > this.#latest || time > this.#latest + 2 * LOCAL.longestRunOnMs) return
    this.#saved = { time, local }
    this.#anchor.time = Math.max(this.#anchor.time, byClock(this.#saved, this.#anchor.local))
  }

  /** The log's time, run on from the anchor until now. It is 0 if the log is not ahead of the clock. */
  #runOn(now: number): number {
    const anchor = this.#anchor
    if (!anchor || (anchor.time <= anchor.local && anchor.time <= now)) return 0
    const awakeMs = this.#runtime.elapsed() - anchor.elapsed
    // A clock that was set back must go on counting the time that the device sleeps.
    anchor.local = Math.min(anchor.local, now - awakeMs)
    // `now` also counts time asleep, but is used only while it is behind the log. A clock that has passed the log may
    // have been corrected, and that jump is not time that went by.
    return Math.max(anchor.time + awakeMs * LOCAL.runOnPace, now < anchor.time ? byClock(anchor, now) : 0)
  }
}

/** Only the clock can tell how long the device slept or was off. It may also have been set, so there is a bound. */
function byClock({ time, local }: Anchor, now: number): number {
  return time + Math.max(0, Math.min(now - local, LOCAL.longestRunOnMs)) * LOCAL.runOnPace
}
