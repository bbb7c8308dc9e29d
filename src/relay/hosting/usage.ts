import { within } from '../../base/async/waiting.js'
import { chunks } from '../../base/containers/maps-and-lists.js'
import { RELAY } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import type { CidText } from '../../codec/cid.js'
import { readTotals } from '../../log/files/file-list.js'
import type { Totals } from '../../log/files/list-rows.js'
import { usageOf } from '../../log/files/stored-files.js'
import { decodeManifest, loadKnownManifest, type Manifest } from '../../log/format/manifest.js'
import type { Log } from '../../log/log.js'
import { LogState } from '../../log/state.js'
import { isRemovalNote, listLogs, type Storage, wrapStorageErrors } from '../../storage/storage.js'
import type { TenantSource } from '../tenants/records.js'
import type { Tenants } from '../tenants/tenants.js'

/** A storage that many relays fill, and that can add up its stores itself. */
export interface UsageSource {
  readonly tenants: TenantSource
  totals(): Promise<{ stores: number; bytes: number }>
  largest(count: number): Promise<[log: CidText, bytes: number][]>
  sizeOf(log: CidText): Promise<number>
  /** The stores whose roots come next after `after`, in order. */
  page(after: string, count: number): Promise<{ log: CidText; manifest: Uint8Array; tenant: string | undefined }[]>
  removed(count: number): Promise<{ count: number; roots: string[] }>
}

export interface ListedStore {
  manifest: Manifest
  tenant: string | undefined
}

const PAGE_STORES = 200

/** A manifest that is damaged, or of a newer format, must not break a list of stores. */
function listedStore(log: CidText, bytes: Uint8Array | undefined, tenant: string | undefined): ListedStore[] {
  try {
    const manifest = bytes && decodeManifest(bytes)
    return manifest?.cid === log ? [{ manifest, tenant }] : []
  } catch {
    return []
  }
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

  /** Also for a store that is not loaded, or not counted yet. */
  async storedSizeOf(cid: CidText): Promise<number> {
    if (this.#usageSource) return this.#usageSource.sizeOf(cid)
    await this.#measure(cid)
    return this.sizeOf(cid)
  }

  /** The stores whose roots come after `after`, in order. It reads a page at a time. */
  async *listed(after: string): AsyncGenerator<ListedStore> {
    for (let last = after; this.#usageSource; ) {
      const page = await this.#usageSource.page(last, PAGE_STORES)
      yield* page.flatMap(({ log, manifest, tenant }) => listedStore(log, manifest, tenant))
      if (page.length < PAGE_STORES) return
      last = page[PAGE_STORES - 1].log
    }
    const read = async (cid: CidText): Promise<ListedStore[]> =>
      listedStore(cid, await wrapStorageErrors(() => this.#storage.manifest(cid)), await this.#tenants.records.get(cid))
    const cids = (await listLogs(this.#storage)).filter((cid) => cid > after).sort()
    for (const page of chunks(cids, PAGE_STORES)) {
      yield* (await Promise.all(page.map(read))).flat()
      // A storage that answers at once would keep the clients waiting.
      await new Promise<void>((resolve) => this.#runtime.setTimer(0, resolve))
    }
  }

  /** How many roots the operator has removed, and the first `count` of them. */
  async removedRoots(count: number): Promise<{ count: number; roots: string[] }> {
    if (this.#usageSource) return this.#usageSource.removed(count)
    const notes = (await wrapStorageErrors(() => this.#storage.list())).filter(isRemovalNote).sort()
    return { count: notes.length, roots: notes.slice(0, count).map((name) => name.slice(name.indexOf('-') + 1)) }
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
