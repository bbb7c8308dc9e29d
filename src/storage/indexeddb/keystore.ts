// The identity's secret, in the database that holds the logs, so that the browser keeps or clears both together.
//
// Chromium and Firefox leave the bytes of an overwritten row in their files. A copy of the profile would then reveal
// the key as it was before a passphrase was set. A Blob has a file of its own, which they do delete. So the secret is
// a Blob under the key `[name]`, and the row under `name` is a stub with a new random id for each Blob.
//
// The row under `name` is the secret itself in these cases:
// - The first release wrote it. (That release takes a stub for a secret in a newer format.)
// - The browser is WebKit. Safari has had several faults that made stored Blobs unreadable, and a lost key is worse
//   than one that cannot be erased.
// - The browser cannot store Blobs.

import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { warnOnce } from '../../base/options/warnings.js'
import { systemRuntime } from '../../base/runtime.js'
import { toHex } from '../../codec/bytes.js'
import type { OwnKeystore } from '../../crypto/identity/keystore.js'
import { idIn } from '../../crypto/identity/secret-text.js'
import { INDEXEDDB } from '../limits.js'
import { IndexedDb, KeyTaken } from './database.js'
import { Tabs } from './tabs.js'

const STUB = 'plaitdb-blob-2:'

/** Every browser on iOS is WebKit, and none of those has "Chrome/" in its user agent. */
const isWebKit = (): boolean => /AppleWebKit/.test(navigator.userAgent) && !/Chrom(e|ium)\//.test(navigator.userAgent)

interface Stored {
  name: string
  row: string
  secret: string
}

/** Serves one peer. The first secret that it reads or adds is taken to be that peer's. */
export class IndexedDbKeystore implements OwnKeystore {
  readonly #database: IndexedDb
  #tabs: Tabs<'replaced'> | undefined
  /** The peer's secret as last stored by any tab, and so under the latest passphrase. */
  #own: Stored | undefined
  /** `IndexedDb.disconnects` when `#own` was last found in the database. Unset if the last read did not find it. */
  #foundAt: number | undefined

  constructor(name: string) {
    this.#database = new IndexedDb(name)
  }

  async get(name: string): Promise<string | undefined> {
    return (await this.#read(name))?.secret
  }

  async add(name: string, secret: string): Promise<string> {
    try {
      this.#follow({ name, row: await this.#write('add', name, secret), secret })
    } catch (error) {
      if (!(error instanceof KeyTaken)) throw error
    }
    return (await this.get(name)) ?? this.add(name, secret)
  }

  async replace(name: string, secret: string): Promise<void> {
    // It must not overwrite an identity that another tab has made since the site's data was cleared.
    await this.get(name)
    await this.keepStored()
    const wasText = !this.#own?.row.startsWith(STUB)
    const row = await this.#write('put', name, secret)
    this.#own = { name, row, secret }
    this.#tabs?.tell('replaced')
    if (!wasText) return
    const warning =
      'This identity was stored in a form that a page cannot erase, so the files of this browser may still hold it ' +
      "without its new passphrase. To be rid of that copy, export the identity and clear the site's data"
    warnOnce('!stored identity', warning)
  }

  keepStored(): Promise<void> | undefined {
    const own = this.#own
    if (!own || this.#foundAt === this.#database.disconnects) return undefined
    return this.get(own.name).then(async (stored) => {
      if (idIn(stored ?? (await this.add(own.name, own.secret))) === idIn(own.secret)) return
      const message =
        "This site's data was cleared, and another identity has been stored since. What this peer writes would not " +
        'be its own after a reload, so nothing was written. Reload the page'
      throw new PlaitError('STORAGE_FAILED', message)
    })
  }

  close(): Promise<void> {
    this.#tabs?.close()
    return this.#database.close()
  }

  async #read(name: string): Promise<Stored | undefined> {
    const database = this.#database
    const { disconnects } = database
    const known = this.#own
    // Chromium keeps the file of a Blob for as long as a page holds it, so it is loaded only if it is new.
    const row = await database.get<string>('keys', name)
    const stored = known && row === known.row ? known : row === undefined ? undefined : await this.#load(name)
    // A secret that was replaced meanwhile is newer than this one.
    if (this.#own !== known) return this.#read(name)
    const isOwn = stored && (!known || idIn(stored.secret) === idIn(known.secret))
    this.#foundAt = isOwn ? disconnects : undefined
    if (isOwn && stored !== known) this.#follow(stored)
    return stored
  }

  async #load(name: string): Promise<Stored | undefined> {
    const [row, blob] = await this.#database.run(['keys'], 'read', (keys) => [keys.get(name), keys.get([name])])
    if (row === undefined) return undefined
    return { name, row, secret: String(row).startsWith(STUB) ? ((await blob?.text()) ?? '') : row }
  }

  #follow(own: Stored): void {
    this.#own = own
    const poll = (): Promise<unknown> => this.#read(own.name).catch(ignore)
    const listener = { hear: poll, poll, pollMs: () => INDEXEDDB.slowPollMs }
    this.#tabs ??= new Tabs(`plaitdb-keys ${this.#database.name}`, listener)
  }

  /** Resolves to the row that it has stored under `name`. */
  async #write(method: 'add' | 'put', name: string, secret: string): Promise<string> {
    const store = async (row: string, blob?: Blob): Promise<string> => {
      const ask = (keys: IDBObjectStore): IDBRequest[] => [
        blob ? keys.put(blob, [name]) : keys.delete([name]),
        keys[method](row, name),
      ]
      // Firefox keeps the file of a Blob for as long as the connection that stored it is open.
      const database = new IndexedDb(this.#database.name)
      await database.run(['keys'], 'strict', ask, 2).finally(() => database.close())
      return row
    }
    if (isWebKit()) return store(secret)
    return store(STUB + toHex(systemRuntime.randomBytes(8)), new Blob([secret])).catch((error: unknown) => {
      // A browser that cannot store Blobs, as in some private windows, fails with `UnknownError`.
      if (((error as Error).cause as Error | undefined)?.name === 'UnknownError') return store(secret)
      throw error
    })
  }
}
