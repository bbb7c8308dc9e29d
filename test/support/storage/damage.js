import { join } from 'node:path'
import { indexKeyOf } from '../../../src/log/entry-index.ts'
import { decodeManifest } from '../../../src/log/format/manifest.ts'
import { LogRecord } from '../../../src/log/record.ts'
import { currentDatabase } from '../../../src/storage/directory/database-files.ts'
import { openSqlite } from '../../../src/storage/directory/drivers.ts'
import { SqliteConnection } from '../../../src/storage/sqlite/connection.ts'
import { HashIndex } from '../../../src/storage/sqlite/hash-index.ts'
import { FIRST_INDEX_SLOT, HEAD, putHead, STATE, setState } from '../../../src/storage/sqlite/log-rows.ts'

const ALL = { after: 0, upTo: Infinity, reverse: false, maxBytes: Infinity }

/** For each kind of value, the pairs that a log has of it. The first of a pair sets the value, or removes it. */
const VALUES = {
  /** These are changed behind their checksums, so the storage notices. */
  record: (log, _, driver) =>
    driver
      .prepare('SELECT id & 4294967295 AS slot, data FROM plaitdb_rows WHERE id >> 32 = ? AND slot < ?')
      .all(log.id, HEAD)
      .map(({ slot, data }) => [
        (value) =>
          value
            ? driver.prepare('UPDATE plaitdb_rows SET data = ? WHERE id = (? << 32) + ?').run(value, log.id, slot)
            : driver.prepare('DELETE FROM plaitdb_rows WHERE id = (? << 32) + ?').run(log.id, slot),
        data,
      ]),
  /** The others get new checksums, as after a migration of damaged files, so only the log can notice. */
  manifest: (log) => [[(value) => log.setManifest(value), log.label.manifest]],
  state(log, rows) {
    const set = (value) => {
      setState(rows, log.id, log.head, STATE, value)
      putHead(rows, log.id, log.head)
    }
    return [[set, log.stateAt(log.head)]]
  },
  index(log, rows) {
    const { id } = decodeManifest(log.label.manifest)
    const keys = log
      .read(ALL)
      .flatMap((stored) => LogRecord.parse(id, stored).entries.map(({ hash }) => indexKeyOf(hash)))
    const set = (key, value) => {
      log.head.index = new HashIndex(rows, log.id, FIRST_INDEX_SLOT).add(log.head.index, [{ key, value }])
      putHead(rows, log.id, log.head)
    }
    return log.find(keys).map((value, at) => [(changed) => set(keys[at], changed), value])
  },
}

/** Lets `edit` damage one kind of value of the stores in a stopped peer's directory. */
export function editRows(path, kind, edit) {
  const driver = openSqlite(currentDatabase(join(path, 'logs')))
  new SqliteConnection(driver).transact('write', (catalog) => {
    const logs = catalog.list().flatMap((name) => (name.includes('-') ? [] : catalog.get(name)))
    edit({
      rows: logs.flatMap((log) => VALUES[kind](log, catalog.rows, driver)),
      flip: ([set, value]) => set(value.with(value.length >> 1, value[value.length >> 1] ^ 1)),
      remove: ([set]) => set(undefined),
      replace: ([set], value) => set(value),
    })
  })
  driver.close()
}
