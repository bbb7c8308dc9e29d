import { describe, messageOf, PlaitError, tooNew } from '../base/errors.js'
import type { Keystore } from '../crypto/keystore.js'

const LAYOUT_VERSION = 1
const TABLES = ['lives', 'manifests', 'records', 'snapshots', 'keys'] as const

export type Table = (typeof TABLES)[number]

/** `relaxed` survives a closed tab or a killed browser, and `strict` a power cut too. */
type Mode = 'read' | 'relaxed' | 'strict'

type Results<Requests> = { [At in keyof Requests]: Requests[At] extends IDBRequest<infer Result> ? Result : never }

/** A request to add a row found one under that key, so its transaction changed nothing. */
export class KeyTaken extends Error {}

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

/** One connection, which is made again whenever the browser has closed it. */
export class IndexedDb {
  readonly name: string
  /** How many connections it has made. Between two, anything may have become of the database. */
  opens = 0
  #opening: Promise<IDBDatabase> | undefined
  #isClosed = false

  constructor(name: string) {
    this.name = name
  }

  /**
   * Makes all requests of a transaction at once, and commits it. It never waits for this tab again, so a tab that is
   * frozen or busy holds no lock that would stall another. Resolves to the results of the requests that `ask` gives.
   */
  async run<const Requests extends readonly IDBRequest[]>(
    tables: readonly Table[],
    mode: Mode,
    ask: (...stores: IDBObjectStore[]) => Requests,
  ): Promise<Results<Requests>> {
    for (let isFirstTry = true; ; isFirstTry = false) {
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
        if (this.#opening === opening) this.#opening = undefined
        if (isFirstTry && (error as DOMException).name === 'InvalidStateError') continue
        throw failure(this.name, error)
      }
      const results = await this.#complete(transaction, () =>
        ask(...tables.map((table) => transaction.objectStore(table))),
      )
      return results as Results<Requests>
    }
  }

  /** Stores a value unless the key has one, and resolves to the one that is stored. */
  async claim<Value>(table: Table, key: string, value: Value): Promise<Value> {
    try {
      await this.run([table], 'strict', (store) => [store.add(value, key)])
      return value
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
      return (await this.get<Value>(table, key)) ?? this.claim(table, key, value)
    }
  }

  async get<Value>(table: Table, key: IDBValidKey): Promise<Value | undefined> {
    return (await this.run([table], 'read', (store) => [store.get(key)]))[0]
  }

  async close(): Promise<void> {
    this.#isClosed = true
    ;(await this.#opening?.catch(() => undefined))?.close()
  }

  #complete(transaction: IDBTransaction, ask: () => readonly IDBRequest[]): Promise<unknown> {
    return new Promise((resolve, reject) => {
      let isTaken = false
      transaction.onerror = ({ target }) => {
        isTaken ||= (target as IDBRequest).error?.name === 'ConstraintError'
      }
      transaction.onabort = () => reject(isTaken ? new KeyTaken() : failure(this.name, transaction.error))
      try {
        const requests = ask()
        // Chromium completes a committed transaction before it has delivered a large value.
        transaction.oncomplete = () =>
          Promise.all(requests.map(resultOf)).then(resolve, (error) => reject(failure(this.name, error)))
        transaction.commit()
      } catch (error) {
        reject(failure(this.name, error))
        transaction.abort()
      }
    })
  }

  async #open(): Promise<IDBDatabase> {
    if (!globalThis.indexedDB) throw new Error("there is none here. Pass `storage: 'memory'`, or your own")
    this.opens++
    const request = indexedDB.open(this.name, LAYOUT_VERSION)
    request.onupgradeneeded = () => {
      for (const table of TABLES) {
        const store = request.result.createObjectStore(table)
        if (table === 'records') store.createIndex('marks', 'marks', { unique: true, multiEntry: true })
      }
    }
    const database = await resultOf(request)
    // Staying open would block a tab that upgrades or deletes the database.
    database.onversionchange = () => database.close()
    return database
  }
}

/** Secrets in the database that holds the logs, so that the browser keeps or clears both together. */
export function indexedDbKeystore(name: string): Keystore {
  const using = <T>(action: (database: IndexedDb) => Promise<T>): Promise<T> => {
    const database = new IndexedDb(name)
    return action(database).finally(() => database.close())
  }
  return {
    get: (key) => using((database) => database.get('keys', key)),
    add: (key, secret) => using((database) => database.claim('keys', key, secret)),
    replace: (key, secret) =>
      using(async (database) => void (await database.run(['keys'], 'strict', (keys) => [keys.put(secret, key)]))),
  }
}
