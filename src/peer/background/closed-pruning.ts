import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { toPlaitError } from '../../base/errors.js'
import type { CidText } from '../../codec/cid.js'
import { Pruner } from '../../log/checkpoints/pruner.js'
import { loadKnownManifest } from '../../log/format/manifest.js'
import { Log } from '../../log/log.js'
import { discardPages } from '../../storage/pages/discard.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import type { StoresHost } from './stores-host.js'

/** Prunes the stores whose grace period ends while they are closed. An open store prunes itself. */
export class ClosedPruning {
  readonly #stores: StoresHost
  readonly #timers = new Map<CidText, () => void>()
  readonly #logs = new Set<Log>()

  constructor(stores: StoresHost) {
    this.#stores = stores
  }

  /** Looks at a store after a moment, in which the app may open it. */
  check(cid: CidText, delayMs: number = CHECKPOINTS.upkeepDelayMs): void {
    const stores = this.#stores
    if (stores.isClosed) return
    const start = (): void => {
      this.#timers.delete(cid)
      stores.mutex
        .run(cid, () => this.#prune(cid))
        .catch((error: unknown) => {
          if (stores.isClosed) return
          stores.context.report(toPlaitError(error, 'STORAGE_FAILED', 'Cannot prune a closed store'))
          this.check(cid, CHECKPOINTS.clockCheckMs)
        })
    }
    this.#timers.get(cid)?.()
    this.#timers.set(cid, stores.context.runtime.setTimer(delayMs, start, true))
  }

  /** Ends the work that is under way. The next start goes on with it. */
  async close(): Promise<void> {
    for (const cancel of this.#timers.values()) cancel()
    await Promise.all(Array.from(this.#logs, (log) => log.close()))
  }

  async #prune(cid: CidText): Promise<void> {
    const stores = this.#stores
    const { storages, runtime, fsync, report } = stores.context
    const storage = storages.main
    if (stores.isClosed || stores.replicaOf(cid)) return
    const isDue = await wrapStorageErrors(() => storage.manifest(metadataKey(cid, 'due')))
    const manifest = isDue && (await loadKnownManifest(storage, cid))
    if (!manifest) return
    const log = await Log.open({ storage, runtime, fsync }, manifest)
    this.#logs.add(log)
    // Whoever else has the store open can prune it without losing its pages, and so gets to go first.
    const isShared = storage.indexedDbName !== undefined || storage.isAlone === false
    const pruneAfterMs = stores.context.pruneAfterMs + (isShared ? CHECKPOINTS.closedStoreDelayMs : 0)
    const purgePages = (): Promise<void> => discardPages(storage, cid)
    const pruner = new Pruner(log, {
      runtime,
      pruneAfterMs,
      cache: stores.cacheOf(storage),
      report: () => {},
      purgePages,
    })
    try {
      await pruner.check()
    } finally {
      this.#logs.delete(log)
      await log.close()
      await pruner.close()
    }
    if (log.lastDamage) report(log.lastDamage)
    if (pruner.waitMs !== undefined) this.check(cid, pruner.waitMs)
  }
}
