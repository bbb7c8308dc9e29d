import { type MaybeAsync, settle } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { messageOf } from '../../base/errors.js'
import { DATABASE } from '../../base/limits.js'
import type { Runtime } from '../../base/runtime.js'
import { ByteWriter, equalBytes, lengthOf, toHex } from '../../codec/bytes.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'
import type { PageStore } from '../../storage/pages/page-store.js'
import { isDamage } from '../../storage/sqlite/driver.js'
import { Page } from './page.js'
import { PageCache } from './page-cache.js'
import { type PageSource, Run, type RunInfo } from './run.js'

/** A page of this run is missing, damaged or cannot be read. */
export class LostPage extends Error {
  readonly page: number
  /** False if the store has only failed to read it, as it may on a full disk. */
  readonly isDamage: boolean
  /** It leads to a key and to cached pages, which must not show where an error is printed. */
  readonly #run: Run

  constructor(run: Run, page: number, reason: string, isDamage = true) {
    super(reason)
    this.isDamage = isDamage
    this.#run = run
    this.page = page
  }

  get run(): Run {
    return this.#run
  }
}

/** Encrypts the pages of a private store. */
export interface PageCipher {
  sealUnder(key: Uint8Array, plain: Uint8Array, bound: Uint8Array): Uint8Array
  openUnder(key: Uint8Array, sealed: Uint8Array, bound: Uint8Array): Uint8Array | undefined
}

export interface PagesOptions {
  readonly runtime: Runtime
  readonly cipher: PageCipher | undefined
  readonly cacheBytes: number
  /** Keep the stored bytes of the runs that queries read in memory. */
  readonly preloads: boolean
}

const TIME_DIGITS = 12
const KEY_BYTES = 32
const MARK_BYTES = 4

/** When a run was begun, by the clock of the device. */
export const timeOfRun = (id: string): number => Number.parseInt(id.slice(0, TIME_DIGITS), 16)

/** The runs of one open database: it checks or encrypts their pages, and caches them. */
export class Pages implements PageSource {
  readonly store: PageStore
  readonly options: PagesOptions
  readonly readAhead: number
  readonly cachedWalk: number
  readonly cache: PageCache
  /** One object for each run, so that trees which share a run share its cached pages. */
  readonly #runs = new Map<string, Run>()
  #writtenSinceTurn = 0

  constructor(store: PageStore, options: PagesOptions) {
    this.store = store
    this.options = options
    this.cache = new PageCache(options.cacheBytes)
    this.readAhead = Math.ceil(DATABASE.readAheadBytes / store.pageBytes)
    this.cachedWalk = options.cacheBytes / 16 / store.pageBytes
  }

  /** Whether a query never has to wait for a page. */
  get isSynchronous(): boolean {
    return this.store.isSynchronous || this.options.preloads
  }

  newRun(): Pick<RunInfo, 'id' | 'secret'> {
    const { runtime, cipher } = this.options
    const time = Math.max(0, Math.floor(runtime.ownNow?.() ?? runtime.now()))
    const id = time.toString(16).padStart(TIME_DIGITS, '0') + toHex(runtime.randomBytes(6))
    return { id, secret: runtime.randomBytes(cipher ? KEY_BYTES : MARK_BYTES) }
  }

  runOf(info: RunInfo): Run {
    const run = this.#runs.get(info.id) ?? new Run(info, this)
    this.#runs.set(info.id, run)
    return run
  }

  /** Frees the memory of all runs but these. */
  keepOnly(ids: ReadonlySet<string>): void {
    for (const id of this.#runs.keys()) if (!ids.has(id)) this.#runs.delete(id)
    this.cache.keepOnly(ids)
  }

  /** What to store for a page. It opens only as that page of that run. */
  wrap(secret: Uint8Array, number: number, plain: Uint8Array): Uint8Array {
    const { cipher } = this.options
    const bound = new ByteWriter(4).uint(number, 4).view()
    if (cipher) return cipher.sealUnder(secret, plain, bound)
    return withChecksum(secret.length + bound.length + plain.length, (out) =>
      out.bytes(secret).bytes(bound).bytes(plain),
    )
  }

  /** Lets other work run once a step's worth has been written, to however many runs. */
  async write(run: string, first: number, pages: readonly Uint8Array[]): Promise<void> {
    if (pages.length > 0) await this.store.write(run, first, pages)
    this.#writtenSinceTurn += lengthOf(pages)
    if (this.#writtenSinceTurn < DATABASE.writeStepBytes) return
    this.#writtenSinceTurn = 0
    await nextTurn()
  }

  *load(run: Run, first: number, count: number, caches: boolean): MaybeAsync<Page[]> {
    const stored = run.stored?.slice(first, first + count) ?? (yield* this.#read(run, first, count))
    const pages = stored.map((bytes, at) => this.#open(run, first + at, bytes))
    if (caches) for (const [at, page] of pages.entries()) this.cache.add(run, first + at, page)
    return pages
  }

  *preload(run: Run): MaybeAsync<void> {
    if (run.stored) return
    const step = Math.ceil(DATABASE.preloadStepBytes / this.store.pageBytes)
    const stored: Uint8Array[] = []
    while (stored.length < run.pageCount)
      stored.push(...(yield* this.#read(run, stored.length, Math.min(step, run.pageCount - stored.length))))
    run.stored = stored
  }

  /** Reads a page from the store, whatever is in memory. */
  *check(run: Run, first: number, count: number): MaybeAsync<void> {
    for (const [at, bytes] of (yield* this.#read(run, first, count)).entries()) this.#open(run, first + at, bytes)
  }

  *#read(run: Run, first: number, count: number): MaybeAsync<Uint8Array[]> {
    let stored: Uint8Array[]
    try {
      const reading = this.store.read(run.info.id, first, count)
      stored = Array.isArray(reading) ? reading : yield* settle(reading)
    } catch (error) {
      throw new LostPage(run, first, `a page cannot be read: ${messageOf(error)}`, isDamage(error))
    }
    if (stored.length !== count) throw new LostPage(run, first + stored.length, 'a page is missing')
    return stored
  }

  #open(run: Run, number: number, stored: Uint8Array): Page {
    const { secret } = run.info
    const { cipher } = this.options
    try {
      const bound = new ByteWriter(4).uint(number, 4).view()
      const reader = cipher ? undefined : readChecked(stored)
      const isMarked = reader && equalBytes(reader.bytes(secret.length), secret) && reader.uint(4) === number
      const plain = isMarked ? reader.rest() : cipher?.openUnder(secret, stored, bound)
      if (plain) return new Page(plain)
    } catch {
      // What a browser gives back may not even be bytes.
    }
    throw new LostPage(run, number, 'a page is not what was written')
  }
}
