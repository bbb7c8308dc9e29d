import { Socket } from 'node:net'
import pg from 'pg'
import { ignore } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { POSTGRES } from '../limits.js'
import { failed, NEEDS_SESSIONS, reasonOf } from './errors.js'
import { type PostgresUrl, parseUrl } from './url.js'

/**
 * Whatever the server's defaults, a commit is flushed, a writer that loses a race updates no row instead of failing,
 * and the server ends a statement before the driver gives it up. A pooler would refuse these as startup parameters.
 */
const SESSION = `
  SELECT set_config('default_transaction_isolation', 'read committed', false),
    CASE WHEN current_setting('synchronous_commit') = 'off' THEN set_config('synchronous_commit', 'on', false) END,
    CASE WHEN $1::text IS NOT NULL THEN set_config('search_path', $1, false) END,
    CASE WHEN extract(epoch FROM current_setting('statement_timeout')::interval) * 1000 NOT BETWEEN 1 AND $2::int
      THEN set_config('statement_timeout', $2::text, false) END`

const IDENTIFY = "SELECT pg_backend_pid() AS pid, current_setting('transaction_read_only') = 'on' AS read_only"

/** A connection, and the id of its process on the server. */
export interface Session {
  client: pg.Client
  pid: number
}

/** Makes the connections of one process, each to the first of the URL's hosts that will do. */
export class Connector {
  readonly #url: PostgresUrl
  readonly #sockets = new Set<Socket>()
  /** The host that last did is tried first, so one that is down costs a wait only once. */
  #first = 0
  #isDestroyed = false

  constructor(url: unknown) {
    this.#url = parseUrl(url)
  }

  get #queryMs(): number {
    return this.#url.queryMs ?? POSTGRES.queryMs
  }

  async connect(): Promise<Session> {
    const session = await this.#reach()
    try {
      await session.client.query(SESSION, [this.#url.searchPath, this.#queryMs])
      return session
    } catch (error) {
      void session.client.end()
      throw error
    }
  }

  /**
   * Rejects behind a pooler in transaction mode, which either gives two connections the same server process, or one
   * connection several. Nothing is set on them, since other programs would inherit it.
   */
  async checkSessions(): Promise<void> {
    const sessions: Session[] = []
    try {
      while (sessions.length < 2) sessions.push(await this.#reach())
      const [one, other] = sessions
      let isShared = one.pid === other.pid
      for (const { client, pid } of [one, one, other, other]) {
        isShared ||= (await client.query(IDENTIFY)).rows[0].pid !== pid
      }
      if (isShared) throw failed(`a pooler shares its sessions among connections. ${NEEDS_SESSIONS}`)
    } finally {
      for (const { client } of sessions) void client.end()
    }
  }

  /** Resolves once the connections that exist now have ended. */
  async ended(): Promise<void> {
    await Promise.all(Array.from(this.#sockets, (socket) => new Promise((resolve) => socket.once('close', resolve))))
  }

  destroy(): void {
    this.#isDestroyed = true
    for (const socket of this.#sockets) socket.destroy()
  }

  async #reach(): Promise<Session> {
    const { hosts, needsWritable } = this.#url
    const reasons: string[] = []
    for (const at of hosts.map((_, step) => (this.#first + step) % hosts.length)) {
      const client = this.#clientFor(hosts[at])
      try {
        await client.connect()
        const [{ pid, read_only }] = (await client.query(timed(IDENTIFY, POSTGRES.connectMs))).rows
        if (read_only && needsWritable) throw new Error('it is read-only')
        this.#first = at
        return { client, pid }
      } catch (error) {
        void client.end()
        if (hosts.length === 1) throw error
        reasons.push(`${client.host}:${client.port}: ${reasonOf(error)}`)
      }
    }
    throw failed(`no host takes writes. ${reasons.join('; ')}`)
  }

  #clientFor(connectionString: string): pg.Client {
    if (this.#isDestroyed) throw new PlaitError('CLOSED', 'The storage is closed')
    const client = new pg.Client({
      connectionString,
      fallback_application_name: 'plaitdb',
      keepAlive: true,
      connectionTimeoutMillis: POSTGRES.connectMs,
      query_timeout: this.#queryMs + POSTGRES.answerMs,
      stream: () => {
        const socket = new Socket().once('close', () => this.#sockets.delete(socket))
        this.#sockets.add(socket)
        return socket
      },
    })
    // The `error` event can be ignored, since a connection that fails also fails its query.
    return client.on('error', ignore)
  }
}

/** A query for whose answer the driver waits this long. */
export const timed = (text: string, ms: number): pg.QueryConfig => ({ text, query_timeout: ms }) as pg.QueryConfig
