// Stands in for Expo's native modules, beneath their real JavaScript. It follows SQLiteModule.kt and SQLiteModule.swift,
// but keeps its files in memory. `device.SQL` is SQLite, compiled to JavaScript.
const files = new Map()

Object.assign(device, { openDatabases: 0, keychain: new Map(), isKeychainLocked: false })

class NativeDatabase {
  constructor(path) {
    this.path = path
    this.sqlite = new device.SQL.Database(files.get(path))
    device.openDatabases++
  }
  initSync() {}
  use() {
    if (!this.sqlite) throw new Error('Access to closed resource')
    return this.sqlite
  }
  execSync(sql) {
    this.use().run(sql)
  }
  prepareSync(statement, sql) {
    statement.prepared = this.use().prepare(sql)
  }
  closeSync() {
    files.set(this.path, this.use().export())
    this.sqlite.close()
    this.sqlite = undefined
    device.openDatabases--
  }
}

class NativeStatement {
  /** It steps once, and does not reset. */
  runSync(database, values, blobs) {
    database.use()
    const bound = []
    for (const [index, value] of Object.entries(values)) bound[index] = value
    // Both platforms take only the bytes that a view covers. With no bytes there may be no address, which binds as NULL.
    for (const [index, view] of Object.entries(blobs)) bound[index] = view.length > 0 ? view : null
    this.prepared.bind(bound)
    return { lastInsertRowId: 0, changes: 0, firstRowValues: this.step() ?? [] }
  }
  step() {
    if (!this.prepared.step()) return undefined
    return this.prepared.get().map((value) => (value instanceof Uint8Array ? new Uint8Array(value).buffer : value))
  }
  getAllSync() {
    const rows = []
    for (let row = this.step(); row; row = this.step()) rows.push(row)
    return rows
  }
  getColumnNamesSync() {
    return this.prepared.getColumnNames()
  }
  finalizeSync() {
    this.prepared.free()
  }
}

function keychain() {
  if (device.isKeychainLocked) throw new Error('User interaction is not allowed.')
  return device.keychain
}

/** Seeded, so that a failure repeats. */
function getRandomValues(view) {
  const bytes = new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
  for (let at = 0; at < bytes.length; at++) {
    device.seed = (Math.imul(device.seed, 1664525) + 1013904223) | 0
    bytes[at] = device.seed >>> 24
  }
}

class Unused {}

globalThis.expo = {
  EventEmitter: Unused,
  NativeModule: Unused,
  SharedObject: Unused,
  SharedRef: Unused,
  modules: {
    ExpoSQLite: {
      defaultDatabaseDirectory: '/SQLite',
      ensureDatabasePathExistsSync() {},
      NativeDatabase,
      NativeStatement,
    },
    ExpoSecureStore: {
      AFTER_FIRST_UNLOCK: 'AFTER_FIRST_UNLOCK',
      getValueWithKeySync: (key) => keychain().get(key)?.value ?? null,
      setValueWithKeySync: (value, key, options) =>
        void keychain().set(key, { value, accessible: options.keychainAccessible }),
    },
    ExpoCrypto: { getRandomValues },
    ExpoCryptoAES: { EncryptionKey: Unused, SealedData: Unused },
    ExpoAsset: {},
    ExponentConstants: {},
    ExpoFetchModule: { NativeRequest: Unused, NativeResponse: Unused },
  },
}
