import type pg from 'pg'
import { describe, PlaitError } from '../../base/errors.js'

const LAYOUT_VERSION = 1

/** Every table is keyed by log, and no write touches two logs. The row named `layout` has the version as its tip. */
const SCHEMA = `
  CREATE TABLE plaitdb_logs (
    log text COLLATE "C" PRIMARY KEY,
    tip bigint NOT NULL DEFAULT 0,
    stamp bigint NOT NULL DEFAULT 0,
    bytes bigint NOT NULL DEFAULT 0,
    manifest bytea,
    state bytea
  ) WITH (fillfactor = 70);
  CREATE TABLE plaitdb_records (
    log text COLLATE "C", tip bigint, stamp bigint NOT NULL, bytes bytea NOT NULL, PRIMARY KEY (log, tip)
  );
  CREATE TABLE plaitdb_index (log text COLLATE "C", key bytea, value bytea NOT NULL, PRIMARY KEY (log, key));
  CREATE TABLE plaitdb_snapshots (log text COLLATE "C" PRIMARY KEY, bytes bytea NOT NULL);
  INSERT INTO plaitdb_logs (log, tip) VALUES ('layout', ${LAYOUT_VERSION})`

/**
 * Which relay has loaded which log (see notifications.ts). It holds nothing that outlasts a connection, so it is
 * unlogged, no part of the layout's version, and made wherever it is missing.
 */
const listenersIn = (schema: string): string => `
  CREATE UNLOGGED TABLE ${schema}.plaitdb_listeners (log text COLLATE "C", channel text COLLATE "C", PRIMARY KEY (log, channel))`

const SCHEMA_WITHOUT_LISTENERS = `
  SELECT relnamespace::regnamespace::text AS schema FROM pg_class logs
  WHERE oid = 'plaitdb_logs'::regclass AND current_setting('transaction_read_only') = 'off'
    AND NOT EXISTS (SELECT FROM pg_class WHERE relname = 'plaitdb_listeners' AND relnamespace = logs.relnamespace)`

/** Relays that start together would each create the tables. */
const LOCK = "SELECT pg_advisory_xact_lock(hashtext('plaitdb'))"

/** To be called in a transaction. */
export async function prepareListeners(client: pg.ClientBase): Promise<void> {
  await client.query(LOCK)
  for (const { schema } of (await client.query(SCHEMA_WITHOUT_LISTENERS)).rows) await client.query(listenersIn(schema))
}

/** Makes the tables if there are none, and checks their version. To be called in a transaction. */
export async function prepare(client: pg.ClientBase): Promise<void> {
  await client.query(LOCK)
  const { rows: tables } = await client.query(
    "SELECT FROM pg_tables WHERE tablename = 'plaitdb_logs' AND schemaname = ANY (current_schemas(false))",
  )
  if (tables.length === 0) await client.query(SCHEMA)
  const [layout] = (await client.query("SELECT tip FROM plaitdb_logs WHERE log = 'layout'")).rows
  if (Number(layout?.tip) === LAYOUT_VERSION) return prepareListeners(client)
  const message = `The PostgreSQL database has layout ${describe(Number(layout?.tip))}, not ${LAYOUT_VERSION}`
  throw new PlaitError('UNSUPPORTED', `${message}. If a newer PlaitDB wrote it, upgrade`)
}
