// A NOTIFY inside a transaction takes a global lock, which would serialise all commits of the database. So
// notifications are sent after the commits, in batches.
import { randomUUID } from 'node:crypto'
import pg from 'pg'
import { ignore, within } from '../../base/async/waiting.js'
import { LOCAL } from '../../base/limits.js'
import { systemRuntime } from '../../base/runtime.js'
import { POSTGRES } from '../limits.js'

/** A log's new tip, `null` if it was created or dropped, or a signal in base64. */
export type Notification = [log: string, news: number | null | string]

const CHANNEL = 'plaitdb'
const PIECE = new RegExp(`.{1,${POSTGRES.noticeCharacters}}`, 'gs')
const HEAD = /^([\w-]+) (\d+) /

/** What the relays on one database tell each other. Any of it may be lost. */
export class Notifications {
  readonly #settings: pg.ClientConfig
  readonly #heard: (notification: Notification) => void
  readonly #self = randomUUID()
  readonly #tips = new Map<string, number | null>()
  #signals: Notification[] = []
  #signalCharacters = 0
  #pieces = ''
  #client: pg.Client | undefined
  #working: Promise<void> | undefined

  constructor(settings: pg.ClientConfig, heard: (notification: Notification) => void) {
    this.#settings = settings
    this.#heard = heard
  }

  /** Connects if need be, and otherwise finds out whether the connection is alive. */
  keepUp(): Promise<void> {
    return this.#working ?? this.#work(async () => (this.#client ? this.#client.query('SELECT') : this.#connect()))
  }

  tell(log: string, news: Notification[1]): void {
    if (!this.#client) return
    if (typeof news !== 'string') this.#tips.set(log, this.#tips.get(log) === null ? null : news)
    else if (this.#signalCharacters < POSTGRES.signalBacklogCharacters) {
      this.#signals.push([log, news])
      this.#signalCharacters += log.length + news.length
    }
    if (!this.#working) void this.#work(() => new Promise(setImmediate))
  }

  async close(): Promise<void> {
    if (this.#working) await within(systemRuntime, LOCAL.closeGraceMs, this.#working)
    this.#hangUp()
  }

  #work(first: () => Promise<unknown>): Promise<void> {
    const run = async (): Promise<void> => {
      try {
        await first()
        while (this.#client && this.#tips.size + this.#signals.length > 0) await this.#send(this.#client)
      } catch {
        this.#hangUp()
      }
      this.#working = undefined
    }
    this.#working = run()
    return this.#working
  }

  async #connect(): Promise<void> {
    const client = new pg.Client(this.#settings)
    this.#client = client
    client.on('error', () => this.#client === client && this.#hangUp())
    client.on('notification', ({ payload = '' }) => this.#receive(payload))
    await client.connect()
    await client.query(`LISTEN ${CHANNEL}`)
  }

  #hangUp(): void {
    this.#client?.end().catch(ignore)
    this.#client = undefined
    this.#pieces = ''
  }

  /**
   * A NOTIFY's payload is limited, so a batch is cut into pieces. Each starts with its sender and the number of pieces
   * that follow. The pieces of one statement arrive together.
   */
  async #send(client: pg.Client): Promise<void> {
    const pieces = JSON.stringify([...this.#tips, ...this.#signals]).match(PIECE) ?? []
    this.#tips.clear()
    this.#signals = []
    this.#signalCharacters = 0
    await client.query({
      name: 'notify',
      text: `SELECT count(pg_notify('${CHANNEL}', piece)) FROM unnest($1::text[]) piece`,
      values: [pieces.map((piece, at) => `${this.#self} ${pieces.length - 1 - at} ${piece}`)],
    })
  }

  #receive(payload: string): void {
    const [head, sender, more] = HEAD.exec(payload) ?? []
    if (!head || sender === this.#self) return
    const text = this.#pieces + payload.slice(head.length)
    this.#pieces = more === '0' ? '' : text
    for (const notification of more === '0' ? parse(text) : []) this.#heard(notification)
  }
}

/** Any user of the database can send a NOTIFY, so the text may be anything. */
function parse(text: string): Notification[] {
  try {
    return (JSON.parse(text) as Notification[]).filter(Array.isArray)
  } catch {
    return []
  }
}
