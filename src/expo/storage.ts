// A fast refresh runs an app's modules again, and nothing stops the peer that they made before. So the peers of one name
// share a storage, and see each other's writes as a browser's tabs do. The last to stop closes it.
import { Leases } from '../base/async/leases.js'
import { ignore } from '../base/async/waiting.js'
import { DriverHost } from '../storage/sqlite/driver-host.js'
import { SqliteStorage } from '../storage/sqlite/storage.js'
import { type Storage, wrapStorageErrors } from '../storage/storage.js'
import { openExpoSqlite } from './driver.js'

const storages = new Leases<Storage>((storage) => storage.close())

async function open(name: string): Promise<Storage> {
  const storage = new SqliteStorage(new DriverHost(openExpoSqlite(`plaitdb-${name}.db`)))
  try {
    await storage.start()
    return storage
  } catch (error) {
    await storage.close().catch(ignore)
    throw error
  }
}

/** @internal The shared storage of a name. Its `close` gives up only this caller's share. */
export async function openStorage(name: string): Promise<Storage> {
  const { value: shared, release } = await storages.acquire(name, () => wrapStorageErrors(() => open(name)))
  let releasing: Promise<void> | undefined
  const close = (): Promise<void> => {
    releasing ??= release()
    return releasing
  }
  return new Proxy(shared, {
    get(_, key) {
      const member = Reflect.get(shared, key)
      if (key === 'close') return close
      return typeof member === 'function' ? member.bind(shared) : member
    },
  })
}

/** @internal */
export async function hasStores(name: string): Promise<boolean> {
  const storage = await openStorage(name)
  return (await storage.list().finally(() => storage.close())).length > 0
}
