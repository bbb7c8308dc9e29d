import { decodeText, encodeText } from '../../codec/utf8.js'
import type { Keystore } from '../../crypto/identity/keystore.js'
import type { Storage } from '../../storage/storage.js'
import { Watchers } from '../../storage/watchers.js'

/**
 * Two views of one storage: one for hosted logs and one for rooms, which open the same logs. Each view's watchers hear
 * of the other's writes, as two processes that share a storage would.
 */
export interface SharedStorageViews {
  readonly forLogs: Storage
  readonly forRooms: Storage
  /** How many calls the storage has yet to answer. */
  readonly calls: number
}

type Track = <T>(call: () => Promise<T>) => Promise<T>

function sideOf(storage: Storage, own: Watchers, other: Watchers, track: Track): Storage {
  const replace = storage.replace?.bind(storage)
  return {
    cache: storage.cache,
    fileBlockStore: storage.fileBlockStore,
    copiesInput: storage.copiesInput,
    create: (log, manifest) => track(() => storage.create(log, manifest)),
    manifest: (log) => track(() => storage.manifest(log)),
    list: () => storage.list(),
    summary: (log) => track(() => storage.summary(log)),
    read: (log, range) => track(() => storage.read(log, range)),
    find: (log, keys) => track(() => storage.find(log, keys)),
    async append(log, commit) {
      const isStored = await track(() => storage.append(log, commit))
      if (isStored) other.tell(log)
      return isStored
    },
    ...(replace && {
      async replace(log, commit, replaced) {
        const isStored = await track(() => replace(log, commit, replaced))
        if (isStored) other.tell(log)
        return isStored
      },
    }),
    reclaim: storage.reclaim?.bind(storage),
    async drop(log) {
      await storage.drop(log)
      other.tell(log)
    },
    watch(log, watcher) {
      const stops = [own.add(log, watcher), storage.watch?.(log, watcher)]
      return () => {
        for (const stop of stops) stop?.()
      }
    },
    signal(log, bytes) {
      other.tell(log, bytes)
      storage.signal?.(log, bytes)
    },
    close: () => storage.close(),
  }
}

export function sharedViewsOf(storage: Storage): SharedStorageViews {
  const [left, right] = [new Watchers(), new Watchers()]
  const track: Track = async (call) => {
    sharedViews.calls++
    try {
      return await call()
    } finally {
      sharedViews.calls--
    }
  }
  const sharedViews = {
    forLogs: sideOf(storage, left, right, track),
    forRooms: sideOf(storage, right, left, track),
    calls: 0,
  }
  return sharedViews
}

/** Each secret is the one record of a log without a manifest, so relays that share a storage share an identity. */
export function storageKeystore(storage: Storage, fsync: boolean): Keystore {
  const logOf = (name: string): string => `key-${name}`
  const get = async (name: string): Promise<string | undefined> => {
    const [record] = await storage.read(logOf(name), { after: 0, upTo: 1, reverse: false, maxBytes: 1 })
    return record && decodeText(record.bytes)
  }
  return {
    get,
    async add(name, secret) {
      const records = [{ end: 1, bytes: encodeText(secret) }]
      await storage.append(logOf(name), { after: 0, records, index: [], state: undefined, fsync })
      return (await get(name)) as string
    },
  }
}
