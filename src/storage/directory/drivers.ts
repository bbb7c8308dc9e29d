// Finds the SQLite that this runtime has. Only Node 20, and Node 22 before 22.13, need a package for it.

import { loadNativePackage } from '../../base/native-package.js'
import { SQLITE } from '../limits.js'
import { type SqliteDriver, withStatementCache } from '../sqlite/driver.js'

/** Only a `database` may prepare statements. */
type Purpose = 'database' | 'lock' | 'read-only'
type Open = (path: string, purpose: Purpose) => SqliteDriver
type DriverClass = new (path: string, options: object) => SqliteDriver

const PACKAGE = '@photostructure/sqlite'

let open: Open | undefined

/** Node 22 warns that its SQLite is experimental. That is no choice of the app's, so it is not the app's to hear. */
function builtIn(name: string): unknown {
  const { emitWarning } = process
  process.emitWarning = (warning: string | Error, ...rest: unknown[]) => {
    if (!String(warning).includes('SQLite')) Reflect.apply(emitWarning, process, [warning, ...rest])
  }
  try {
    return process.getBuiltinModule?.(name)
  } finally {
    process.emitWarning = emitWarning
  }
}

/**
 * The package cannot finalize a statement, so SQLite would close a file only once the garbage collector had. A file
 * that is attached to a database in memory can be closed at any time. PlaitDB's SQL says `main.` wherever that matters.
 */
function attached(memory: SqliteDriver, path: string): SqliteDriver {
  const redirect = (sql: string): string => sql.replaceAll('main.', 'file.')
  memory.exec(`PRAGMA busy_timeout = ${SQLITE.busyMs}`)
  memory.prepare('ATTACH ? AS file').run(path)
  return {
    exec: (sql) => memory.exec(redirect(sql)),
    prepare: (sql) => memory.prepare(redirect(sql)),
    close() {
      memory.exec('DETACH file')
      memory.close()
    },
  }
}

function loadPackage(): DriverClass {
  const advice = `A directory needs SQLite, which this runtime lacks. Use Node 22.13 or later, or install ${PACKAGE}@1`
  return loadNativePackage<{ DatabaseSync: DriverClass }>(PACKAGE, advice).DatabaseSync
}

function load(): Open {
  if (process.versions.bun) {
    const { Database } = builtIn('bun:sqlite') as { Database: DriverClass }
    return (path, purpose) => new Database(path, purpose === 'read-only' ? { readonly: true } : { create: true })
  }
  const own = (builtIn('node:sqlite') as { DatabaseSync: DriverClass } | undefined)?.DatabaseSync
  const Database = own ?? loadPackage()
  return (path, purpose) =>
    own || purpose !== 'database'
      ? new Database(path, { readOnly: purpose === 'read-only' })
      : attached(new Database(':memory:', {}), path)
}

export function openSqlite(path: string, purpose: Purpose = 'database'): SqliteDriver {
  open ??= load()
  return withStatementCache(open(path, purpose))
}
