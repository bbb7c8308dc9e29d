import { join } from 'node:path'
import { DatabaseSync } from '@photostructure/sqlite'
import { INDEXES } from '../workload.js'

const CACHE_KIB = 65_536

/** Its `find` takes an equality on one field. */
export function openDocuments(directory) {
  const db = new DatabaseSync(join(directory, 'bench.sqlite'))
  db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -${CACHE_KIB}`)
  db.exec('CREATE TABLE IF NOT EXISTS users (id TEXT PRIMARY KEY, doc TEXT NOT NULL)')
  for (const field of INDEXES) db.exec(`CREATE INDEX IF NOT EXISTS by_${field} ON users (doc ->> '$.${field}')`)
  const statements = new Map()
  const prepared = (sql) => statements.get(sql) ?? statements.set(sql, db.prepare(sql)).get(sql)
  const selects = Object.fromEntries(
    INDEXES.map((field) => [field, `SELECT doc FROM users WHERE doc ->> '$.${field}' = ?`]),
  )
  return {
    insert(docs) {
      const insert = prepared('INSERT INTO users VALUES (?, ?)')
      prepared('BEGIN').run()
      for (const doc of docs) insert.run(doc._id, JSON.stringify(doc))
      prepared('COMMIT').run()
    },
    count: () => prepared('SELECT count(*) AS count FROM users').get().count,
    find(filter, { limit } = {}) {
      const [[field, value]] = Object.entries(filter)
      const sql = limit ? `${selects[field]} LIMIT ${limit}` : selects[field]
      const isIndexed = () => prepared(`EXPLAIN QUERY PLAN ${sql}`).get(value).detail.includes(`INDEX by_${field}`)
      const rows = prepared(sql).all(value)
      return { docs: rows.map(({ doc }) => JSON.parse(doc)), isIndexed }
    },
    close: () => db.close(),
  }
}
