import { within } from '../../base/async/waiting.js'
import { RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import type { CidText } from '../../codec/cid.js'
import { readTotals } from '../../log/files/file-list.js'
import type { Totals } from '../../log/files/list-rows.js'
import { usageOf } from '../../log/files/stored-files.js'
import { loadKnownManifest, type Manifest } from '../../log/format/manifest.js'
import type { Log } from '../../log/log.js'
import { LogState } from '../../log/state.js'
import { listLogs, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { TenantSource } from '../tenants/records.js'
import type { Tenants } from '../tenants/tenants.js'

/** A storage that many relays fill, and that can add up its stores itself. */
export interface UsageSource {
  readonly tenants: TenantSource
  totals(): Promise<{ stores: number; bytes: number }>
  largest(count: number): Promise<[log: CidText, bytes: number][]>
}

export const sizeOf = ({ manifest, state }: Pick<Log, 'manifest'> & { state?: LogState }, files?: Totals): number =>
  (files ? usageOf(files) : 0) +
  RELAY.storeRowBytes +
  manifest.bytes.length +
  (state ? state.bytes + state.count * RELAY.entryRowBytes : 0)

/** Works on the logs of a storage, a few at a time. */
export async function forEachLog(
  storage: Storage,
  work: (cid: CidText) => Promise<unknown>,
  isOver: () => boolean,
): Promise<void> {
  const cids = await listLogs(storage)
  const worker = async (): Promise<void> => {
    for (let cid = cids.pop(); cid && !isOver(); cid = cids.pop()) await work(cid)
  }
  await Promise.all(Array.from({ length: RELAY.logsAtOnce }, worker))
}

/** How many stores a relay holds, and how large they are. */
export class UsageTracker {
  stores = 0
  bytes = 0
  readonly #storage: Storage
  readonly #usageSource: UsageSource | undefined
  readonly #tenants: Tenants
  readonly #runtime: Runtime
  /** The size of every store, or only of the loaded ones if there is a `UsageSource`. */
  readonly #sizes = new Map<CidText, number>()
  #cancelTimer: (() => void) | undefined
  #isClosed = false

  constructor(storage: Storage, usageSource: UsageSource | undefined, tenants: Tenants, runtime: Runtime) {
    this.#storage = storage
    this.#usageSource = usageSource
    this.#tenants = tenants
    this.#runtime = runtime
  }

  /** Resolves once all stores are counted, or the start has waited long enough. */
  start(report: (error: unknown) => void): Promise<unknown> {
    return within(this.#runtime, RELAY.firstCountMs, this.#keepCounting(report))
  }

  /** `isNew` is for a store that this relay has just created. */
  note(cid: CidText, size: number, isNew = false): void {
    const known = this.#sizes.get(cid) ?? (this.#usageSource && !isNew ? size : undefined)
    if (known === undefined) this.stores++
    this.bytes += size - (known ?? 0)
    this.#tenants.add(cid, known === undefined ? 1 : 0, size - (known ?? 0))
    this.#sizes.set(cid, size)
  }

  /** What was last noted for a store, with its files. */
  sizeOf(cid: CidText): number {
    return this.#sizes.get(cid) ?? 0
  }

  unloaded(cid: CidText): void {
    if (this.#usageSource) this.#sizes.delete(cid)
  }

  async removed(cid: CidText): Promise<void> {
    const known = this.#sizes.get(cid)
    this.#sizes.delete(cid)
    if (this.#usageSource) await this.recount()
    else if (known !== undefined) {
      this.stores--
      this.bytes -= known
      this.#tenants.add(cid, -1, -known)
    }
    await this.#tenants.removed(cid)
  }

  async recount(): Promise<void> {
    Object.assign(this, await this.#usageSource?.totals())
    await this.#tenants.recount()
  }

  async largest(count: number): Promise<{ manifest: Manifest; bytes: number }[]> {
    const sizes =
      (await this.#usageSource?.largest(count)) ?? [...this.#sizes].sort(([, one], [, other]) => other - one)
    const found = await Promise.all(
      sizes
        .slice(0, count)
        .map(async ([cid, bytes]) => ({ manifest: await loadKnownManifest(this.#storage, cid), bytes })),
    )
    return found.flatMap(({ manifest, bytes }) => (manifest ? [{ manifest, bytes }] : []))
  }

  close(): void {
    this.#isClosed = true
    this.#cancelTimer?.()
  }

  async #keepCounting(report: (error: unknown) => void): Promise<void> {
    const started = this.#runtime.now()
    try {
      if (this.#usageSource) await this.recount()
      else {
        await forEachLog(
          this.#storage,
          (cid) => this.#measure(cid),
          () => this.#isClosed,
        )
        return this.#tenants.finishCount()
      }
    } catch (error) {
      if (!this.#isClosed) report(error)
    }
    // A count of millions of rows must not keep the database busy.
    const delayMs = Math.max(RELAY.recountMs, Math.min((this.#runtime.now() - started) * 100, 30 * RELAY.recountMs))
    if (!this.#isClosed) this.#cancelTimer = this.#runtime.setTimer(delayMs, () => void this.#keepCounting(report))
  }

  async #measure(cid: CidText): Promise<void> {
    const manifest = this.#sizes.has(cid) ? undefined : await loadKnownManifest(this.#storage, cid)
    if (!manifest) return
    const { state } = await wrapStorageErrors(() => this.#storage.summary(cid))
    const files = await readTotals(this.#storage, cid)
    const tenant = await this.#tenants.records.get(cid)
    // If the store was loaded meanwhile, the size noted then is newer.
    if (this.#sizes.has(cid)) return
    this.#tenants.found(cid, tenant)
    this.note(cid, sizeOf({ manifest, state: state && LogState.decode(manifest, state) }, files))
  }
}
