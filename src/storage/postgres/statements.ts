/** A statement that each connection prepares once. */
export interface Statement {
  name: string
  text: string
}

export function named<Name extends string>(texts: Record<Name, string>): Record<Name, Statement> {
  const statements = Object.entries(texts).map(([name, text]) => [name, { name, text }])
  return Object.fromEntries(statements)
}

const page = (order: 'ASC' | 'DESC'): string => `
  SELECT tip, bytes FROM (
    SELECT tip, bytes, sum(octet_length(bytes)) OVER (ORDER BY tip ${order}) - octet_length(bytes) AS earlier
    FROM (SELECT * FROM plaitdb_records WHERE log = $1 AND tip > $2 AND tip <= $3 ORDER BY tip ${order} LIMIT $4) page
  ) sized WHERE earlier < $5 ORDER BY tip ${order}`

/** The compare-and-set: the UPDATE locks the log's row, and matches nothing if another writer has moved the tip. */
const commit = (bytes: string, further = ''): string => `
  WITH moved AS (
    UPDATE plaitdb_logs SET tip = $4, stamp = $5, bytes = ${bytes}, state = coalesce($7, state)
    WHERE log = $1 AND tip = $2 AND stamp = coalesce($3, stamp) RETURNING log
  ), records AS (
    INSERT INTO plaitdb_records (log, tip, stamp, bytes)
    SELECT $1, tip, $5, bytes FROM moved, unnest($8::bigint[], $9::bytea[]) given (tip, bytes)
  ), rows AS (
    INSERT INTO plaitdb_index (log, key, value)
    SELECT $1, key, value FROM moved, unnest($10::bytea[], $11::bytea[]) given (key, value)
    ON CONFLICT (log, key) DO UPDATE SET value = excluded.value
  )${further} SELECT FROM moved`

/** The records that a commit replaces. Each new one ends where an old one did, and keeps its stamp. */
const REPLACED = 'log = $1 AND tip > $12 AND tip <= $13'

/** It changes no row, but needs the rights, the table locks and the writable server that real writes need. */
const WRITE_NOTHING = `WITH ${['logs', 'records', 'index', 'snapshots'].map(
  (table) => `
    insert_${table} AS (INSERT INTO plaitdb_${table} SELECT * FROM plaitdb_${table} WHERE false),
    update_${table} AS (UPDATE plaitdb_${table} SET log = log WHERE false),
    delete_${table} AS (DELETE FROM plaitdb_${table} WHERE false)`,
)} SELECT`

const TEXTS = {
  create: `
    INSERT INTO plaitdb_logs (log, manifest) VALUES ($1, $2)
    ON CONFLICT (log) DO UPDATE SET manifest = excluded.manifest`,
  ensure: 'INSERT INTO plaitdb_logs (log) VALUES ($1) ON CONFLICT (log) DO NOTHING',
  manifest: 'SELECT manifest FROM plaitdb_logs WHERE log = $1',
  list: 'SELECT log FROM plaitdb_logs WHERE manifest IS NOT NULL',
  // `known` is the stamp of the record that ends at $2. If pruning has merged that away, the log is opened anew.
  summary: `
    SELECT tip, stamp, state, (SELECT stamp FROM plaitdb_records WHERE log = $1 AND tip = $2) AS known
    FROM plaitdb_logs WHERE log = $1`,
  append: commit('bytes + $6'),
  replace: commit(
    `bytes + $6 - (SELECT coalesce(sum(octet_length(bytes)), 0) FROM plaitdb_records WHERE ${REPLACED})`,
    `, merged AS (
      DELETE FROM plaitdb_records WHERE ${REPLACED} AND tip <> ALL ($14::bigint[]) AND EXISTS (SELECT FROM moved)
    ), replaced AS (
      UPDATE plaitdb_records SET bytes = given.bytes FROM moved, unnest($14::bigint[], $15::bytea[]) given (tip, bytes)
      WHERE plaitdb_records.log = $1 AND plaitdb_records.tip = given.tip
    )`,
  ),
  forwards: page('ASC'),
  backwards: page('DESC'),
  // A look-up for each key, so that no plan made while the table was small scans a whole log.
  find: `
    SELECT (SELECT value FROM plaitdb_index WHERE log = $1 AND key = wanted.key)
    FROM unnest($2::bytea[]) WITH ORDINALITY wanted (key, place) ORDER BY place`,
  stamps: `
    SELECT (SELECT stamp FROM plaitdb_logs WHERE log = wanted.log)
    FROM unnest($1::text[]) WITH ORDINALITY wanted (log, place) ORDER BY place`,
  readOnly: "SELECT FROM current_setting('transaction_read_only') setting WHERE setting = 'on'",
  writeNothing: WRITE_NOTHING,
  getSnapshot: 'SELECT bytes FROM plaitdb_snapshots WHERE log = $1',
  setSnapshot: 'INSERT INTO plaitdb_snapshots VALUES ($1, $2) ON CONFLICT (log) DO UPDATE SET bytes = excluded.bytes',
  delSnapshot: 'DELETE FROM plaitdb_snapshots WHERE log = $1',
}

export const SQL = named(TEXTS)
