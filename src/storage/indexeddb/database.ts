import { describe, messageOf, PlaitError, tooNew } from '../../base/errors.js'

const LAYOUT_VERSION = 1
const TABLES = ['lives', 'manifests', 'records', 'snapshots', 'keys'] as const

export type Table = (typeof TABLES)[number]

/** `relaxed` survives a closed tab or a killed browser, and `strict` a power cut too. */
type Mode = 'read' | 'relaxed' | 'strict'

type Results<Requests> = {
  [At in keyof Requests]: Requests[At] extends IDBRequest<infer Result> ? Result : never
}

/** A request to add a row found one under that key, so its transaction changed nothing. */
export class KeyTaken extends Error {}

/** A browser that clears a site's data fails the open or the read under way, and then the next use of the connection. */
const TRIES = 4

function isInterruption(error: unknown): boolean {
  return ['InvalidStateError', 'AbortError', 'UnknownError'].includes((error as DOMException | undefined)?.name ?? '')
}

function failure(name: string, cause: unknown): PlaitError {
  const database = `the IndexedDB database ${describe(name)}`
  const kind = (cause as DOMException | null)?.name
  if (kind === 'VersionError') return tooNew(`The data in ${database}`)
  const reason =
    kind === 'QuotaExceededError'
      ? "this site's storage quota is full. Free some disk space, or drop a store"
      : messageOf(cause)
  return new PlaitError('STORAGE_FAILED', `Cannot use ${database}: ${reason}`, { cause })
}

function resultOf<Result>(request: IDBRequest<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const settle = (): void => (request.error ? reject(request.error) : resolve(request.result))
    request.onsuccess = settle
    request.onerror = settle
    if (request.readyState === 'done') settle()
  })
}

/**
 * Whether a transaction that was told to commit still aborts when any of its requests fails, as the standard has it.
 * Firefox aborts it only if the last one fails, and otherwise stores the others. Unset until it has been probed.
 */
let abortsOnAnyFailure: boolean | undefined

/** Leaves nothing behind, whether it commits or aborts. */
function probeAborts(database: IDBDatabase): void {
  abortsOnAnyFailure = false
  const transaction = database.transaction('snapshots', 'readwrite', { durability: 'relaxed' })
  const store = transaction.objectStore('snapshots')
  store.add(0, 0)
  store.add(0, 0)
  store.delete(0)
  transaction.onabort = () => {
    abortsOnAnyFailure = transaction.error?.name === 'ConstraintError'
  }
  transaction.commit()
}

/** One connection, which is made again whenever the browser has closed it. */
export class IndexedDb {
  readonly name: string
  /** How often it has lost its connection. Each time, the database may have been cleared or deleted. */
  disconnects = 0
  #opening: Promise<IDBDatabase> | undefined
  #isClosed = false

  constructor(name: string) {
    this.name = name
  }

  /**
   * Makes all requests of a transaction at once, and commits it. It never waits for this tab again, so a tab that is
   * frozen or busy holds no lock that would stall another. Resolves to the results of the requests that `ask` gives.
   *
   * The requests that write come last, and `writes` is their number. Where a browser would commit some of them without
   * the others, a transaction with several is left to commit by itself, which does wait for this tab.
   */
  async run<const Requests extends readonly IDBRequest[]>(
    tables: readonly Table[],
    mode: Mode,
    ask: (...stores: IDBObjectStore[]) => Requests,
    writes = 1,
  ): Promise<Results<Requests>> {
    for (let triesLeft = TRIES - 1; ; triesLeft--) {
      if (this.#isClosed) throw new PlaitError('CLOSED', 'The storage is closed')
      this.#opening ??= this.#open()
      const opening = this.#opening
      let transaction: IDBTransaction
      try {
        const database = await opening
        transaction =
          mode === 'read'
            ? database.transaction(tables)
            : database.transaction(tables, 'readwrite', { durability: mode })
      } catch (error) {
        this.#forget(opening)
        if (triesLeft > 0 && isInterruption(error)) continue
        throw failure(this.name, error)
      }
      try {
        const results = await this.#complete(transaction, writes === 1 || abortsOnAnyFailure === true, () =>
          ask(...tables.map((table) => transaction.objectStore(table))),
        )
        return results as Results<Requests>
      } catch (error) {
        // A write is not repeated, since what it relies on may have been cleared.
        if (triesLeft === 0 || mode !== 'read' || !isInterruption((error as Error).cause)) throw error
      }
    }
  }

  /** Stores a value unless the key has one, and resolves to the one that is stored. */
  async addIfAbsent<Value>(table: Table, key: string, value: Value): Promise<Value> {
    try {
      await this.run([table], 'strict', (store) => [store.add(value, key)])
      return value
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
      return (await this.get<Value>(table, key)) ?? this.addIfAbsent(table, key, value)
    }
  }

  async get<Value>(table: Table, key: IDBValidKey): Promise<Value | undefined> {
    return (await this.run([table], 'read', (store) => [store.get(key)]))[0]
  }

  async close(): Promise<void> {
    this.#isClosed = true
    ;(await this.#opening?.catch(() => undefined))?.close()
  }

  #forget(opening: Promise<IDBDatabase> | undefined): void {
    if (this.#opening !== opening) return
    this.#opening = undefined
    this.disconnects++
  }

  #complete(transaction: IDBTransaction, commitsNow: boolean, ask: () => readonly IDBRequest[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let firstError: DOMException | null = null
      transaction.onerror = ({ target }) => {
        // An abort fails the requests that are still to come, and they do not say why.
        const { error } = target as IDBRequest
        if (error?.name !== 'AbortError') firstError ??= error
      }
      transaction.onabort = () =>
        reject(
          firstError?.name === 'ConstraintError' ? new KeyTaken() : failure(this.name, firstError ?? transaction.error),
        )
      try {
        const requests = ask()
        // Chromium completes a committed transaction before it has delivered a large value.
        transaction.oncomplete = () =>
          Promise.all(requests.map(resultOf))
            .then((results) => (firstError ? Promise.reject(firstError) : results))
            .then(resolve, (error) => reject(failure(this.name, error)))
        if (commitsNow) transaction.commit()
      } catch (error) {
        reject(failure(this.name, error))
        transaction.abort()
      }
    })
  }

  async #open(): Promise<IDBDatabase> {
    if (!globalThis.indexedDB) throw new Error("there is none here. Pass `storage: 'memory'`, or your own")
    const request = indexedDB.open(this.name, LAYOUT_VERSION)
    request.onupgradeneeded = () => {
      for (const table of TABLES) {
        const store = request.result.createObjectStore(table)
        if (table === 'records') store.createIndex('marks', 'marks', { unique: true, multiEntry: true })
      }
    }
    const database = await resultOf(request)
    const opening = this.#opening
    database.onclose = () => this.#forget(opening)
    // Staying open would block a tab that upgrades or deletes the database.
    database.onversionchange = () => {
      database.close()
      this.#forget(opening)
    }
    if (abortsOnAnyFailure === undefined) probeAborts(database)
    return database
  }
}
