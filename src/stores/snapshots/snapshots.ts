import { clipped, includes, sameRanges } from '../../base/containers/ranges.js'
import { describe, hasCode, messageOf, PlaitError, printable, toPlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { ByteReader, ByteWriter, concatBytes, lengthOf } from '../../codec/bytes.js'
import { readHash } from '../../codec/cid.js'
import type { Log } from '../../log/log.js'
import type { LogRecord } from '../../log/record.js'
import { reachableVoidIn } from '../../log/validation/void-ranges.js'
import { type Cache, wrapStorageErrors } from '../../storage/storage.js'
import type { Keyring } from '../encryption/keyring.js'
import { MISSING } from '../read-result.js'
import type { InternalView, View, ViewState } from '../views/view.js'
import { decodeSnapshot, encodeSnapshot } from './snapshot-codec.js'

const SNAPSHOT_VERSION = 1

export interface SnapshotContext {
  cache: Cache | undefined
  /** Set for a private store, whose snapshots are encrypted. */
  keyring: Keyring | undefined
  report(error: PlaitError): void
}

/** Saves and restores the view of one log. A snapshot is only a cache, so no failure here is fatal. */
export class Snapshots {
  readonly #log: Log
  readonly context: SnapshotContext
  #savedCount = 0
  #savedBytes = 0
  #bytesSince = 0
  saving: Promise<void> | undefined

  constructor(log: Log, context: SnapshotContext) {
    this.#log = log
    this.context = context
  }

  async checkExists(address: string): Promise<void> {
    if (await wrapStorageErrors(async () => this.context.cache?.get(this.#log.manifest.cid))) return
    throw new PlaitError('NOT_FOUND', `Snapshot for ${printable(address)} not found! Call saveSnapshot first`)
  }

  /** Resolves to the snapshot's size. Unlike an automatic save, which only reports its failure, this rejects. */
  async saveOnRequest(viewState: ViewState): Promise<number> {
    const failures: PlaitError[] = []
    this.#save(viewState, (error) => failures.push(error))
    if (!this.saving) {
      throw this.#log.damage ?? new PlaitError('UNSUPPORTED', 'A snapshot needs a cache, and a view that can `save`')
    }
    await this.saving
    if (failures.length > 0) throw failures[0]
    return this.#savedBytes
  }

  /**
   * Restores the saved view, if it was built from exactly the entries that now count below its position. A later
   * revocation, for one, can void some of them. Gives `undefined` if there is no such snapshot.
   */
  async restore(create: () => View): Promise<ViewState | undefined> {
    const log = this.#log
    const { cache, keyring, report } = this.context
    if (!cache || log.state.end === 0 || log.state.isDamaged) return undefined
    try {
      const bytes = await cache.get(log.manifest.cid)
      if (!bytes) return undefined
      const { head, open } = decodeSnapshot(new ByteReader(bytes), keyring)
      const reader = new ByteReader(head)
      if (reader.byte() !== SNAPSHOT_VERSION || readHash(reader) !== log.manifest.id) return undefined
      const view = create()
      const fits = await this.#readCoverage(reader, view)
      const pending = new Map(reader.list('keys', Infinity, () => [readHash(reader), reader.ranges()]))
      const basis = reader.remaining > 0 ? reader.ranges() : []
      const { checkpoints, missing } = log.state
      const readsAlike = sameRanges(basis, checkpoints?.basis ?? []) && includes(missing, pending.get(MISSING) ?? [])
      if (!fits || !readsAlike || !view.restore) return undefined
      const saved = open()
      if (!saved) return undefined
      view.restore(saved)
      this.#savedCount = fits.count
      this.#savedBytes = bytes.length
      return { view, position: fits.position, pending }
    } catch (cause) {
      if (hasCode(cause, 'CLOSED') || hasCode(cause, 'UNSUPPORTED')) return undefined
      const message = `The snapshot of ${describe(log.manifest.name)} is damaged: ${messageOf(cause)}`
      report(new PlaitError('DAMAGED', `${message}. It was rebuilt, and nothing is lost`, { cause }))
      return undefined
    }
  }

  async delete(): Promise<void> {
    await this.context.cache?.del(this.#log.manifest.cid)
  }

  count(records: readonly LogRecord[]): void {
    for (const { bytes } of records) this.#bytesSince += bytes.length
  }

  /** Saves once the log has grown by the size of the last snapshot, which keeps the total work linear. */
  saveIfDue(viewState: ViewState): void {
    if (this.#bytesSince > Math.max(LOCAL.snapshotAfterBytes, this.#savedBytes) && !this.saving) this.#save(viewState)
  }

  /**
   * Saves after a replay of the log, if the stored snapshot is far behind. If the replay `replaced` a view, the stored
   * snapshot is taken to cover nothing.
   */
  replayed(viewState: ViewState, replaced: boolean): void {
    if (replaced) this.#savedCount = 0
    const behind = this.#log.state.count - this.#savedCount
    if (behind > Math.max(LOCAL.snapshotOnReplayEntries, this.#savedCount / 4)) this.#save(viewState)
  }

  /**
   * Saves a last snapshot if that is worthwhile. `viewState` is unset if the view is behind, or the store was dropped.
   */
  async close(viewState: ViewState | undefined): Promise<void> {
    await this.saving
    const entries = Math.abs(this.#log.state.count - this.#savedCount)
    const worthwhile = entries >= LOCAL.snapshotOnCloseEntries || this.#bytesSince > LOCAL.readBytes
    if (viewState && worthwhile) this.#save(viewState)
    await this.saving
  }

  #writeCoverage(writer: ByteWriter): void {
    const { end, count, heads, voidRanges } = this.#log.state
    writer.varint(end).varint(count)
    writer.list([...heads.keys()], (hash) => writer.binary(hash))
    writer.ranges(voidRanges.void).ranges(reachableVoidIn(voidRanges))
  }

  async #readCoverage(
    reader: ByteReader,
    view: InternalView,
  ): Promise<{ position: number; count: number } | undefined> {
    const position = reader.varint()
    const count = reader.varint()
    const metas = await this.#log.locate(reader.list('heads', Infinity, () => readHash(reader)))
    const { state } = this.#log
    const [voided, reachableVoid] = [reader.ranges(), reader.ranges()]
    const fits =
      sameRanges(voided, clipped(state.voidRanges.void, 0, position)) &&
      (!view.applyVoid || sameRanges(reachableVoid, clipped(reachableVoidIn(state.voidRanges), 0, position))) &&
      position <= state.end &&
      state.countBefore(position) === count &&
      metas.every((meta) => meta && meta.position < position)
    return fits ? { position, count } : undefined
  }

  /** Sets `saving`, unless a save is under way or this view cannot be saved. */
  #save({ view, pending }: ViewState, report = this.context.report): void {
    const { cache, keyring } = this.context
    const { state, manifest } = this.#log
    if (!cache || !view.save || view.canSave === false || this.saving || state.isDamaged) return
    this.#savedCount = state.count
    this.#bytesSince = 0
    const write = async (): Promise<void> => {
      const head = new ByteWriter().byte(SNAPSHOT_VERSION).binary(manifest.id)
      this.#writeCoverage(head)
      head.list([...pending], ([id, ranges]) => head.binary(id).ranges(ranges))
      if (state.checkpoints) head.ranges(state.checkpoints.basis)
      const parts = await encodeSnapshot(
        head.view(),
        view.saveInPieces?.() ?? [new Uint8Array(view.save?.() as Uint8Array)],
        keyring,
      )
      this.#savedBytes = lengthOf(parts)
      await (cache.setParts?.(manifest.cid, parts) ?? cache.set(manifest.cid, concatBytes(parts)))
    }
    this.saving = write()
      .catch((error: unknown) => report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot save a snapshot')))
      .finally(() => {
        this.saving = undefined
      })
  }
}
