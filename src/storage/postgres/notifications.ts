// How a relay hears of its own logs, and of no others.
//
// A channel for each log does not scale: PostgreSQL compares every notification with every channel of every listening
// session, in a plain list (`IsListeningOn` in its async.c). A fixed number of shared channels would soon all be in use.
// So each relay listens on one channel, and registers its logs in `plaitdb_listeners`, where senders look them up.
//
// - Any role may listen or send on any channel that it can name. The name is random, and only that table holds it.
// - Each connection has a new channel, and registers all logs anew.
// - A log is registered before anything is sent about it, so the answer to a signal is heard.
// - A NOTIFY inside a transaction takes a global lock, which would serialise all commits of the database. So
//   notifications are sent after the commits, in batches.
import { randomUUID } from 'node:crypto'
import pg from 'pg'
import { within } from '../../base/async/waiting.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { POSTGRES } from '../limits.js'
import type { Connector } from './connector.js'
import { postgresError } from './errors.js'
import { prepareListeners } from './layout.js'
import { LISTEN, LISTENERS } from './listeners.js'
import type { Statement } from './statements.js'

/** A log's new tip, `null` if it was created or dropped, or a signal in base64. */
export type Notification = [log: string, news: number | null | string]

const HEAD = /^(\d+) /
const INSUFFICIENT_PRIVILEGE = '42501'

/** Changes to the registrations that go out together. */
class Changes {
  /** Whether each log is wanted. */
  readonly logs = new Map<string, boolean>()
  finish!: () => void
  readonly finished = new Promise<void>((resolve) => {
    this.finish = resolve
  })
}

/** What the relays on one database tell each other. Any of it may be lost. */
export class Notifications {
  readonly #connector: Connector
  readonly #heard: (notification: Notification) => void
  readonly #logs = new Set<string>()
  readonly #tips = new Map<string, number | null>()
  #changes = new Changes()
  #sentChanges: Changes | undefined
  #signals: Notification[] = []
  #signalCharacters = 0
  #pieces = ''
  #client: pg.Client | undefined
  #channel = ''
  #table = 0
  #sweptAt = Number.NEGATIVE_INFINITY
  #isCheckDue = false
  #isClosed = false
  #failure: unknown
  #working: Promise<void> | undefined

  constructor(connector: Connector, heard: (notification: Notification) => void) {
    this.#connector = connector
    this.#heard = heard
  }

  /** Rejects only for a lack of rights, which would otherwise stop presence and invites for good, and in silence. */
  async start(): Promise<void> {
    await this.keepUp()
    const failure = this.#failure
    if (failure instanceof pg.DatabaseError && failure.code === INSUFFICIENT_PRIVILEGE) throw postgresError(failure)
  }

  /** Connects if need be, and otherwise finds out whether the connection is alive and still registered. */
  keepUp(): Promise<void> {
    this.#isCheckDue = true
    return this.#work()
  }

  listen(log: string): void {
    if (this.#logs.has(log)) return
    this.#logs.add(log)
    this.#change(log, true)
  }

  unlisten(log: string): void {
    if (this.#logs.delete(log)) this.#change(log, false)
  }

  /** Resolves once the log's registration is no longer on its way, or has taken too long. */
  async listening(log: string): Promise<void> {
    const changes = [this.#changes, this.#sentChanges].find((changes) => changes?.logs.get(log))
    if (changes) await within(systemRuntime, POSTGRES.listenMs, changes.finished)
  }

  tell(log: string, news: Notification[1]): void {
    if (!this.#client) return
    if (typeof news !== 'string') this.#tips.set(log, this.#tips.get(log) === null ? null : news)
    else if (this.#signalCharacters < POSTGRES.signalBacklogCharacters) {
      this.#signals.push([log, news])
      this.#signalCharacters += log.length + news.length
    }
    void this.#work()
  }

  async close(): Promise<void> {
    this.#isClosed = true
    if (this.#working) await within(systemRuntime, LOCAL.closeGraceMs, this.#working)
    this.#hangUp()
  }

  #change(log: string, isWanted: boolean): void {
    if (!this.#client) return
    this.#changes.logs.set(log, isWanted)
    void this.#work()
  }

  get #hasWork(): boolean {
    return this.#isCheckDue || this.#changes.logs.size + this.#tips.size + this.#signals.length > 0
  }

  #work(): Promise<void> {
    const run = async (): Promise<void> => {
      await new Promise(setImmediate)
      try {
        while (this.#hasWork) {
          if (this.#isCheckDue) await this.#check()
          await this.#send()
        }
      } catch (error) {
        this.#failure = error
        this.#hangUp()
      }
      this.#working = undefined
    }
    this.#working ??= run()
    return this.#working
  }

  async #run(statement: Statement, ...values: unknown[]): Promise<pg.QueryResultRow[]> {
    if (!this.#client) throw new Error('The connection has ended')
    return (await this.#client.query({ ...statement, values: [this.#channel, ...values] })).rows
  }

  async #check(): Promise<void> {
    if (this.#client && (await this.#run(LISTENERS.present, this.#table)).length === 0) this.#hangUp()
    if (!this.#client && !this.#isClosed) await this.#connect()
    this.#isCheckDue = false
    if (systemRuntime.elapsed() - this.#sweptAt < POSTGRES.sweepMs) return
    this.#sweptAt = systemRuntime.elapsed()
    await this.#run(LISTENERS.sweep)
  }

  async #connect(): Promise<void> {
    const { client } = await this.#connector.connect()
    this.#client = client
    this.#channel = randomUUID()
    for (const log of this.#logs) this.#changes.logs.set(log, true)
    client.on('error', () => this.#client === client && this.#hangUp())
    client.on('notification', ({ payload = '' }) => this.#client === client && this.#receive(payload))
    await client.query('BEGIN')
    await prepareListeners(client)
    await client.query('COMMIT')
    await this.#run(LISTENERS.claim)
    await client.query(LISTEN)
    this.#table = (await this.#run(LISTENERS.arrive))[0].tableoid
  }

  #hangUp(): void {
    void this.#client?.end()
    this.#client = undefined
    this.#pieces = ''
    this.#isCheckDue = false
    this.#changes.finish()
    this.#changes = new Changes()
    this.#takeNews()
  }

  #takeNews(): Notification[] {
    const news = [...this.#tips, ...this.#signals]
    this.#tips.clear()
    this.#signals = []
    this.#signalCharacters = 0
    return news
  }

  async #send(): Promise<void> {
    const [changes, news] = [this.#changes, this.#takeNews()]
    const [added, removed] = [true, false].map((kind) =>
      [...changes.logs.keys()].filter((log) => changes.logs.get(log) === kind),
    )
    this.#changes = new Changes()
    this.#sentChanges = changes
    try {
      if (added.length > 0) await this.#run(LISTENERS.add, added)
    } finally {
      this.#sentChanges = undefined
      changes.finish()
    }
    const [logs, items] = [news.map(([log]) => log), news.map((item) => JSON.stringify(item))]
    if (news.length > 0) await this.#run(LISTENERS.notify, logs, items)
    if (removed.length > 0) await this.#run(LISTENERS.remove, removed)
  }

  #receive(payload: string): void {
    const [head, more] = HEAD.exec(payload) ?? []
    if (!head) return
    const text = this.#pieces + payload.slice(head.length)
    this.#pieces = more === '0' ? '' : text
    for (const notification of more === '0' ? parse(text) : []) this.#heard(notification)
  }
}

/** A role that can read the channel's name can send anything. */
function parse(text: string): Notification[] {
  try {
    return (JSON.parse(text) as Notification[]).filter(Array.isArray)
  } catch {
    return []
  }
}
