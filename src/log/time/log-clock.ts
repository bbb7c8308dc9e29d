import { ignore } from '../../base/async/waiting.js'
import type { CidText } from '../../codec/cid.js'
import { metadataKey, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { AppendedRecord } from '../batch.js'
import type { LogState } from '../state.js'
import { EntryClock } from './entry-clock.js'

/** An `EntryClock` that follows a log, and saves its time to storage for as long as the log is ahead. */
export class LogClock extends EntryClock {
  #saveIfDue: () => void = ignore

  /**
   * Restores the saved time, and saves it from now on. `schedule` must run a task before the log closes. A failed save
   * is ignored: at worst, the time for which the log is next closed goes uncounted.
   */
  async keepIn(storage: Storage, log: CidText, schedule: (task: () => Promise<void>) => void): Promise<void> {
    const name = metadataKey(log, 'clock')
    const saved = this.isAhead && (await wrapStorageErrors(() => storage.manifest(name)).catch(ignore))
    if (saved) this.restore(saved)
    this.#saveIfDue = () => {
      const note = this.save()
      if (note) schedule(() => wrapStorageErrors(() => storage.create(name, note)).catch(ignore))
    }
    this.#saveIfDue()
  }

  onAppend(appended: readonly AppendedRecord[], state: LogState): void {
    let { latest } = this
    for (const { record } of appended) {
      for (const [index, { time }] of record.entries.entries()) {
        if (time > latest && !state.isVoid(record.start + index)) latest = time
      }
    }
    if (latest === this.latest) return
    this.follow(latest)
    this.#saveIfDue()
  }

  reset({ heads }: LogState): void {
    this.follow([...heads.values()].reduce((latest, { time }) => Math.max(latest, time), 0))
    this.#saveIfDue()
  }
}
