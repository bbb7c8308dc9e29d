import { ignore } from '../../base/async/waiting.js'
import { hasCode, toPlaitError } from '../../base/errors.js'
import { FILES } from '../../base/file-limits.js'
import { clampTime } from '../../base/runtime.js'
import { type Binary, ByteReader, ByteWriter } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import type { StoredFiles } from '../../log/files/stored-files.js'
import type { Cache } from '../../storage/storage.js'
import type { StoresHost } from './stores-host.js'

/** The times of last use change at every read and may be lost, so they are kept beside the snapshots. */
const KEY = 'file-uses'
const ID_BYTES = 8
const TIME_BYTES = 6

/** Keeps the copies that a device could fetch again within a limit, by evicting those that were used longest ago. */
export class FileCache {
  readonly limitBytes: number
  readonly #context: StoresHost['context']
  readonly #notes: Cache | undefined
  readonly #allFiles: () => Promise<StoredFiles[]>
  /** By the start of each id. A file that is not in it counts as used when it was fetched. */
  readonly #usedAt = new Map<Binary, number>()
  #lastUse = 0
  #work: Promise<void> = Promise.resolve()
  #nextTrim: Promise<void> | undefined
  #cancelSave: (() => void) | undefined
  #isClosed = false

  constructor(context: StoresHost['context'], notes: Cache | undefined, allFiles: () => Promise<StoredFiles[]>) {
    this.limitBytes = context.files?.keepAll ? Infinity : (context.files?.cacheBytes ?? FILES.cacheBytes)
    this.#context = context
    this.#notes = notes
    this.#allFiles = allFiles
  }

  /** Trims whenever these files have come to hold more that may be evicted. */
  watch({ list }: StoredFiles): void {
    let before = 0
    list.observe({
      rowChanged: (id, _, { copy }) => copy || this.#usedAt.delete(id.slice(0, ID_BYTES)),
      changed: () => {
        if (list.totals.cachedBytes > before) void this.trim()
        before = list.totals.cachedBytes
      },
    })
  }

  used(id: Hash): void {
    const { runtime } = this.#context
    if (this.#isClosed || this.limitBytes === Infinity) return
    // Two uses within a millisecond keep their order.
    this.#lastUse = Math.max(clampTime(runtime.now()), this.#lastUse + 1)
    this.#usedAt.set(id.slice(0, ID_BYTES), this.#lastUse)
    this.#cancelSave ??= runtime.setTimer(FILES.usesSavedWithinMs, () => this.#saveUses())
  }

  /** Resolves once the cache is within its limit. It reports its own failure. */
  trim(): Promise<void> {
    if (this.#isClosed || this.limitBytes === Infinity) return this.#work
    this.#nextTrim ??= this.#inTurn(() => {
      this.#nextTrim = undefined
      return this.#trim()
    })
    return this.#nextTrim
  }

  async close(): Promise<void> {
    if (this.#cancelSave) this.#saveUses()
    this.#isClosed = true
    await this.#work
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    this.#work = this.#work.then(work).catch((error: unknown) => {
      if (!hasCode(error, 'CLOSED')) this.#context.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot evict a file'))
    })
    return this.#work
  }

  async #trim(): Promise<void> {
    const all = await this.#allFiles()
    const isOver = (): boolean => all.reduce((total, { list }) => total + list.totals.cachedBytes, 0) > this.limitBytes
    if (!isOver()) return
    await this.#readUses()
    const copies: { files: StoredFiles; id: Hash; usedAt: number }[] = []
    for (const files of all.filter(({ list }) => list.totals.cachedBytes > 0)) {
      for (const [id, { copy, duty }] of await files.list.rows()) {
        if (copy && duty === 'none')
          copies.push({ files, id, usedAt: this.#usedAt.get(id.slice(0, ID_BYTES)) ?? copy.time })
      }
    }
    for (const { files, id } of copies.sort((one, other) => one.usedAt - other.usedAt)) {
      if (!isOver() || this.#isClosed) return
      await files.discard(id, ({ duty }) => duty === 'none')
    }
  }

  /** Takes in what an earlier run, or another tab, has saved. */
  async #readUses(): Promise<void> {
    const reader = new ByteReader((await this.#notes?.get(KEY).catch(ignore)) ?? new Uint8Array())
    while (reader.remaining >= ID_BYTES + TIME_BYTES) {
      const [id, time] = [reader.binary(ID_BYTES), reader.uint(TIME_BYTES)]
      if (time > (this.#usedAt.get(id) ?? 0)) this.#usedAt.set(id, time)
    }
  }

  #saveUses(): void {
    this.#cancelSave?.()
    this.#cancelSave = undefined
    void this.#inTurn(async () => {
      await this.#readUses()
      const newest = [...this.#usedAt].sort(([, one], [, other]) => other - one).slice(0, FILES.usesRemembered)
      const writer = new ByteWriter()
      for (const [id, time] of newest) writer.binary(id).uint(time, TIME_BYTES)
      await this.#notes?.set(KEY, writer.copy()).catch(ignore)
    })
  }
}
