import type pg from 'pg'
import { within } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { Connector } from './connector.js'
import { failed, postgresError } from './errors.js'
import { prepare } from './layout.js'
import { Pool } from './pool.js'
import { SQL, type Statement } from './statements.js'

/** The connections of one process to a database, whose tables are in place. */
export class PostgresDatabase {
  readonly connector: Connector
  readonly #pool: Pool
  readonly #running = new Set<Promise<unknown>>()
  #closing: Promise<void> | undefined

  private constructor(url: unknown) {
    this.connector = new Connector(url)
    this.#pool = new Pool(this.connector)
  }

  static async open(url: unknown): Promise<PostgresDatabase> {
    const database = new PostgresDatabase(url)
    try {
      await database.connector.checkSessions()
      await database.transaction(prepare)
    } catch (error) {
      await database.close()
      throw postgresError(error)
    }
    return database
  }

  async query<Row extends pg.QueryResultRow>(statement: Statement, values: unknown[] = []): Promise<Row[]> {
    return (await this.#use((client) => client.query<Row>({ ...statement, values }))).rows
  }

  transaction(work: (client: pg.ClientBase) => Promise<void>): Promise<void> {
    return this.#use(async (client) => {
      await client.query('BEGIN')
      await work(client)
      await client.query('COMMIT')
    })
  }

  /** Rejects if writes would fail although reads work. */
  async checkWritable(): Promise<void> {
    if (this.#pool.hasOverdue) throw failed('it has not answered in time. Is a synchronous standby missing?')
    await this.query(SQL.writeNothing)
  }

  /** A relay that only reads would otherwise stay on a former primary, and never see another write. */
  async leaveIfReadOnly(): Promise<void> {
    if ((await this.query(SQL.readOnly)).length > 0) this.#pool.renew()
  }

  close(): Promise<void> {
    this.#closing ??= this.#close()
    return this.#closing
  }

  async #close(): Promise<void> {
    const ended = Promise.allSettled(this.#running).then(() => {
      this.#pool.close()
      return this.connector.ended()
    })
    await within(systemRuntime, LOCAL.closeGraceMs, ended)
    // An unresponsive server would keep the sockets open, and so keep the process alive.
    this.#pool.close()
    this.connector.destroy()
  }

  async #use<T>(work: (client: pg.Client) => Promise<T>): Promise<T> {
    if (this.#closing) throw new PlaitError('CLOSED', 'The storage is closed')
    const running = this.#pool.use(work)
    this.#running.add(running)
    try {
      return await running
    } catch (error) {
      throw postgresError(error)
    } finally {
      this.#running.delete(running)
    }
  }
}
