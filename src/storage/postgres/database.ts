import { Socket } from 'node:net'
import pg from 'pg'
import { ignore, within } from '../../base/async/waiting.js'
import { describe, messageOf, PlaitError, printable } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { POSTGRES } from '../limits.js'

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
 * Whatever the server's defaults, a commit is flushed, and a writer that loses a race updates no row instead of
 * failing.
 */
const SESSION = `
  SET default_transaction_isolation = 'read committed';
  SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'`

/** A statement that each connection prepares once. */
export interface Statement {
  name: string
  text: string
}

const HINTS: [RegExp, string][] = [
  [/password must be a string/, '. It asks for a password: give that in the URL, or in PGPASSWORD'],
  [/^Invalid URL/, '. Percent-encode any of / ? # in the password'],
  [
    /no schema has been selected|permission denied for schema/,
    '. The role needs a schema in which it may create tables',
  ],
]

function postgresError(cause: unknown): PlaitError {
  if (cause instanceof PlaitError) return cause
  // A host with several addresses fails with an AggregateError that has no message of its own.
  const reason = messageOf(cause) || messageOf((cause as AggregateError).errors?.[0])
  const hint = HINTS.find(([pattern]) => pattern.test(reason))?.[1] ?? ''
  return new PlaitError('STORAGE_FAILED', `PostgreSQL failed: ${printable(reason)}${hint}`, { cause })
}

async function prepare(client: pg.ClientBase): Promise<void> {
  // Relays that start together would each create the tables.
  await client.query("SELECT pg_advisory_xact_lock(hashtext('plaitdb'))")
  const { rows: tables } = await client.query(
    "SELECT FROM pg_tables WHERE tablename = 'plaitdb_logs' AND schemaname = ANY (current_schemas(false))",
  )
  if (tables.length === 0) await client.query(SCHEMA)
  const [layout] = (await client.query("SELECT tip FROM plaitdb_logs WHERE log = 'layout'")).rows
  if (Number(layout?.tip) === LAYOUT_VERSION) return
  const message = `The PostgreSQL database has layout ${describe(Number(layout?.tip))}, not ${LAYOUT_VERSION}`
  throw new PlaitError('UNSUPPORTED', `${message}. If a newer PlaitDB wrote it, upgrade`)
}

/** The connections of one process to a database, whose tables are in place. */
export class PostgresDatabase {
  readonly settings: pg.ClientConfig
  readonly #pool: pg.Pool
  readonly #running = new Set<Promise<unknown>>()
  readonly #sockets = new Set<Socket>()
  #closing: Promise<void> | undefined

  private constructor(connectionString: string) {
    this.settings = {
      connectionString,
      fallback_application_name: 'plaitdb',
      keepAlive: true,
      connectionTimeoutMillis: POSTGRES.connectMs,
      query_timeout: POSTGRES.queryMs,
      stream: () => {
        const socket = new Socket().once('close', () => this.#sockets.delete(socket))
        this.#sockets.add(socket)
        return socket
      },
    }
    const onConnect = async (client: pg.ClientBase): Promise<void> => {
      // The `error` event can be ignored, since a connection that fails also fails its query.
      await client.on('error', ignore).query(SESSION)
    }
    this.#pool = new pg.Pool({ ...this.settings, max: POSTGRES.connections, onConnect }).on('error', ignore)
  }

  static async open(url: unknown): Promise<PostgresDatabase> {
    // The text is not shown, since it may hold a password.
    if (typeof url !== 'string' || !/^postgres(ql)?:\/\//.test(url)) {
      throw new PlaitError('INVALID_ARGUMENT', 'postgres must be a URL such as postgres://user:password@host/database')
    }
    const database = new PostgresDatabase(url)
    try {
      await database.transaction(prepare)
    } catch (error) {
      await database.close()
      throw error
    }
    return database
  }

  async query<Row extends pg.QueryResultRow>(statement: Statement, values: unknown[] = []): Promise<Row[]> {
    return (await this.#use(() => this.#pool.query<Row>({ ...statement, values }))).rows
  }

  transaction(work: (client: pg.ClientBase) => Promise<void>): Promise<void> {
    return this.#use(async () => {
      const client = await this.#pool.connect()
      try {
        await client.query('BEGIN')
        await work(client)
        await client.query('COMMIT')
        client.release()
      } catch (error) {
        // Ending the connection rolls it back.
        client.release(true)
        throw error
      }
    })
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    return this.#closing
  }

  async #close(): Promise<void> {
    // An ended pool never answers the calls that still wait for a connection, so those finish first.
    const ended = Promise.allSettled(this.#running).then(() => this.#pool.end())
    const hangUps = (): Promise<unknown>[] =>
      Array.from(this.#sockets, (socket) => new Promise((resolve) => socket.once('close', resolve)))
    await within(
      systemRuntime,
      LOCAL.closeGraceMs,
      ended.then(() => Promise.all(hangUps())),
    )
    // An unresponsive server would keep the sockets open, and so keep the process alive.
    for (const socket of this.#sockets) socket.destroy()
  }

  async #use<T>(action: () => Promise<T>): Promise<T> {
    if (this.#closing) throw new PlaitError('CLOSED', 'The storage is closed')
    let running: Promise<T> | undefined
    try {
      running = action()
      this.#running.add(running)
      return await running
    } catch (error) {
      throw postgresError(error)
    } finally {
      if (running) this.#running.delete(running)
    }
  }
}
