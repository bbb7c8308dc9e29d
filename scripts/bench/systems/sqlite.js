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

/** The index of FTS5 holds no copy of the text. Its `rank` is BM25. */
export function openSearch(directory) {
  const db = new DatabaseSync(join(directory, 'bench.sqlite'))
  db.exec(`PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA cache_size = -${CACHE_KIB}`)
  db.exec('CREATE TABLE IF NOT EXISTS issues (number INTEGER PRIMARY KEY, id TEXT UNIQUE, doc TEXT NOT NULL)')
  db.exec("CREATE VIRTUAL TABLE IF NOT EXISTS words USING fts5(title, body, content = '', contentless_delete = 1)")
  const insert = db.prepare('INSERT INTO issues (id, doc) VALUES (?, ?)')
  const index = db.prepare('INSERT INTO words (rowid, title, body) VALUES (?, ?, ?)')
  const best = 'SELECT rowid, rank FROM words WHERE words MATCH ? ORDER BY rank LIMIT ?'
  const select = db.prepare(`SELECT doc FROM (${best}) AS best JOIN issues ON number = best.rowid ORDER BY rank`)
  return {
    insert(docs) {
      db.exec('BEGIN')
      for (const doc of docs) index.run(insert.run(doc._id, JSON.stringify(doc)).lastInsertRowid, doc.title, doc.body)
      db.exec('COMMIT')
    },
    search: ({ theirs }, limit) => select.all(theirs, limit).map(({ doc }) => JSON.parse(doc)),
    close: () => db.close(),
  }
}
