import { describe, messageOf, PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import { HASH_BYTES } from '../codec/cid.js'
import { readChecked, withChecksum } from '../crypto/checksum.js'
import type { Log } from '../log/log.js'
import type { LogRecord } from '../log/record.js'
import { isWounded } from '../log/wounds.js'
import type { Cache } from '../storage/storage.js'
import type { View } from './view.js'

const SNAPSHOT_VERSION = 1

/** Saves and restores the view of one log. A snapshot is only a cache, so no failure here is fatal. */
export class Snapshots {
  readonly #log: Log
  readonly #cache: Cache | undefined
  readonly #report: (error: PlaitError) => void
  #savedCount = 0
  #savedBytes = 0
  #bytesSince = 0
  #saving: Promise<void> | undefined

  constructor(log: Log, cache: Cache | undefined, report: (error: PlaitError) => void) {
    this.#log = log
    this.#cache = cache
    this.#report = report
  }

  /** Gives nothing unless the snapshot is of exactly the entries that this log holds below its position. */
  async restore<V extends View>(create: () => V): Promise<{ view: V; position: number } | undefined> {
    const log = this.#log
    if (!this.#cache || log.state.end === 0 || isWounded(log.state.wounds)) return undefined
    try {
      const bytes = await this.#cache.get(log.manifest.cid)
      if (!bytes) return undefined
      const reader = readChecked(bytes)
      if (!reader) throw new Error('its checksum is wrong')
      if (reader.byte() !== SNAPSHOT_VERSION || reader.binary(HASH_BYTES) !== log.manifest.id) return undefined
      const position = reader.varint()
      const count = reader.varint()
      const places = await log.locate(reader.list('heads', Infinity, () => reader.binary(HASH_BYTES)))
      if (position > log.state.end || log.state.countBefore(position) !== count) return undefined
      const view = create()
      if (!view.restore || !places.every((place) => place && place.position < position)) return undefined
      view.restore(reader.rest())
      this.#savedCount = count
      this.#savedBytes = bytes.length
      return { view, position }
    } catch (cause) {
      const message = `The snapshot of ${describe(log.manifest.name)} is damaged: ${messageOf(cause)}`
      this.#report(
        new PlaitError('DAMAGED', `${message}. The store was rebuilt from its log, and nothing is lost`, { cause }),
      )
      return undefined
    }
  }

  count(records: readonly LogRecord[]): void {
    for (const { bytes } of records) this.#bytesSince += bytes.length
  }

  /** Saves once the log has grown by the size of the last snapshot, which keeps the total work linear. */
  saveIfDue(view: View): void {
    if (this.#bytesSince > Math.max(LOCAL.snapshotAfterBytes, this.#savedBytes) && !this.#saving) this.#save(view)
  }

  /** After a replay, the snapshot on disk may be far behind or useless. */
  replayed(view: View): void {
    if (this.#log.state.count - this.#savedCount > Math.max(LOCAL.mergedEntries, this.#savedCount / 4)) this.#save(view)
  }

  /** Takes the view if it is up with the log. */
  async close(view: View | undefined): Promise<void> {
    await this.#saving
    const entries = Math.abs(this.#log.state.count - this.#savedCount)
    const worthwhile = entries >= LOCAL.snapshotOnCloseEntries || this.#bytesSince > LOCAL.readBytes
    if (view && worthwhile) this.#save(view)
    await this.#saving
  }

  #save(view: View): void {
    const cache = this.#cache
    const { state, manifest } = this.#log
    if (!cache || !view.save || this.#saving || isWounded(state.wounds)) return
    this.#savedCount = state.count
    this.#bytesSince = 0
    const write = async (): Promise<void> => {
      const saved = view.save?.() as Uint8Array
      const bytes = withChecksum(saved.length + 64 + state.heads.size * HASH_BYTES, (writer) => {
        writer.byte(SNAPSHOT_VERSION).binary(manifest.id).varint(state.end).varint(state.count)
        writer.list([...state.heads.keys()], (hash) => writer.binary(hash)).bytes(saved)
      })
      this.#savedBytes = bytes.length
      await cache.set(manifest.cid, bytes)
    }
    this.#saving = write()
      .catch((error: unknown) => this.#report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot save a snapshot')))
      .finally(() => {
        this.#saving = undefined
      })
  }
}
