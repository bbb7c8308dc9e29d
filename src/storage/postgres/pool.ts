// The driver's own pool knows one host, and replaces a connection that it has given up although the server still
// works on it. Here a connection keeps its place until the server is done with it, so their number there is bounded.
import type pg from 'pg'
import { within } from '../../base/async/waiting.js'
import { PlaitError } from '../../base/errors.js'
import { systemRuntime } from '../../base/runtime.js'
import { POSTGRES } from '../limits.js'
import { type Connector, type Session, timed } from './connector.js'
import { failed, isReadOnlyError, isUnanswered } from './errors.js'

const AT_WORK = "SELECT pid FROM pg_stat_activity WHERE pid = ANY ($1) AND state = 'active' AND pid <> pg_backend_pid()"

/** At most `POSTGRES.connections` connections, each used by one caller at a time. */
export class Pool {
  readonly #connector: Connector
  /** Those that may be used again. */
  readonly #current = new Set<Session>()
  /** Each with the cancellation of the timer that ends it. */
  readonly #idle = new Map<Session, () => void>()
  /**
   * Those whose answer is overdue. `statement_timeout` does not end a commit that waits for a synchronous standby. Nor
   * may the relay: the commit would become visible, and be acknowledged, without the standby.
   */
  readonly #overdue = new Set<Session>()
  readonly #waiting = new Set<() => void>()
  #taken = 0
  #stopReview: (() => void) | undefined
  #isClosed = false

  constructor(connector: Connector) {
    this.#connector = connector
  }

  get hasOverdue(): boolean {
    return this.#overdue.size > 0
  }

  async use<T>(work: (client: pg.Client) => Promise<T>): Promise<T> {
    if (this.#taken < POSTGRES.connections) this.#taken++
    else await this.#waitForPlace()
    let session: Session | undefined
    try {
      session = this.#takeIdle() ?? (await this.#connect())
      const result = await work(session.client)
      this.#keep(session)
      return result
    } catch (error) {
      if (isUnanswered(error) || isReadOnlyError(error)) this.renew()
      if (session && isUnanswered(error) && !this.#isClosed) {
        this.#overdue.add(session)
        this.#reviewLater()
      } else this.#discard(session)
      throw error
    }
  }

  /** Uses none of the present connections again, since new ones may reach another server, or get other settings. */
  renew(): void {
    this.#current.clear()
    for (const session of this.#idle.keys()) void this.#end(session)
  }

  close(): void {
    this.#isClosed = true
    this.#stopReview?.()
    this.renew()
    for (const session of this.#overdue) this.#discard(session)
  }

  #waitForPlace(): Promise<void> {
    return new Promise((resolve, reject) => {
      const cancel = systemRuntime.setTimer(POSTGRES.connectMs, () => {
        this.#waiting.delete(enter)
        reject(failed(`all ${POSTGRES.connections} connections stayed busy for ${POSTGRES.connectMs} ms`))
      })
      const enter = (): void => {
        cancel()
        resolve()
      }
      this.#waiting.add(enter)
    })
  }

  #freePlace(): void {
    const [enter] = this.#waiting
    if (this.#waiting.delete(enter)) enter()
    else this.#taken--
  }

  async #connect(): Promise<Session> {
    if (this.#isClosed) throw new PlaitError('CLOSED', 'The storage is closed')
    const session = await this.#connector.connect()
    session.client.on('error', () => this.#end(session))
    if (!this.#isClosed) this.#current.add(session)
    return session
  }

  /** The last one used, so that spare ones expire. */
  #takeIdle(): Session | undefined {
    const session = [...this.#idle.keys()].at(-1)
    if (session) this.#leaveIdle(session)
    return session
  }

  #leaveIdle(session: Session): void {
    this.#idle.get(session)?.()
    this.#idle.delete(session)
  }

  #keep(session: Session): void {
    if (this.#current.has(session)) {
      const cancel = systemRuntime.setTimer(POSTGRES.idleMs, () => this.#end(session))
      this.#idle.set(session, cancel)
    } else void this.#end(session)
    this.#freePlace()
  }

  /** Ending a connection also rolls its transaction back. */
  #end(session: Session): Promise<void> {
    this.#leaveIdle(session)
    this.#current.delete(session)
    return session.client.end()
  }

  #discard(session: Session | undefined): void {
    if (session) this.#overdue.delete(session)
    const ended = session ? this.#end(session) : Promise.resolve()
    void within(systemRuntime, POSTGRES.answerMs, ended).then(() => this.#freePlace())
  }

  #reviewLater(): void {
    this.#stopReview ??= systemRuntime.setTimer(POSTGRES.pollMs, async () => {
      const overdue = [...this.#overdue]
      // A server that cannot be asked is taken to be gone.
      const atWork = await this.#atWork(overdue).catch((): number[] => [])
      for (const session of overdue) {
        if (this.#overdue.has(session) && !atWork.includes(session.pid)) this.#discard(session)
      }
      this.#stopReview = undefined
      if (this.hasOverdue) this.#reviewLater()
    })
  }

  async #atWork(sessions: Session[]): Promise<number[]> {
    const { client } = await this.#connector.connect()
    try {
      const { rows } = await client.query(timed(AT_WORK, POSTGRES.connectMs), [sessions.map(({ pid }) => pid)])
      return rows.map(({ pid }) => pid)
    } finally {
      void client.end()
    }
  }
}
