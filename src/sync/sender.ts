import { PlaitError, toPlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { Arrival } from '../log/batch.js'
import type { Log } from '../log/log.js'
import { cut, extend, type Range } from '../log/ranges.js'
import { discover } from './discovery.js'
import { fromBits, type Summary } from './messages.js'
import { packsOf } from './packing.js'
import { Refusal, type Request, type Requests } from './requests.js'

export interface SenderHandler {
  /** `flushedTo` may have moved. */
  progressed(): void
  /** The sender has stopped for good. */
  failed(error: PlaitError): void
}

/** Sends one peer what it lacks of one log, parents first, and then each new record as it comes. */
export class Sender {
  readonly #log: Log
  readonly #channel: number
  readonly #requests: Requests
  readonly #handler: SenderHandler
  /** Positions still to be read and sent. Unset during discovery. */
  #unsent: Range[] | undefined
  /** Records that came from this peer during discovery. */
  readonly #theirs: Range[] = []
  /** The first position of the page behind each unanswered pack, oldest first. */
  readonly #inFlight = new Set<{ from: number }>()
  #stopped = false

  constructor(log: Log, channel: number, requests: Requests, handler: SenderHandler) {
    this.#log = log
    this.#channel = channel
    this.#requests = requests
    this.#handler = handler
  }

  /** The peer has stored every entry below this position. */
  get flushedTo(): number {
    const [oldest] = this.#inFlight
    return oldest?.from ?? this.#unsent?.[0].from ?? -1
  }

  async start(peer: Summary): Promise<void> {
    try {
      this.#unsent = await discover(this.#log, peer, (hashes) => this.#ask(hashes))
    } catch (error) {
      return this.#fail(error)
    }
    for (const { from, to } of this.#theirs.splice(0)) cut(this.#unsent, from, to)
    this.#advance()
  }

  grew(arrivals: readonly Arrival[]): void {
    for (const { record, source } of arrivals) {
      // Past the bound a record is sent back to where it came from, which is harmless.
      if (source !== this || (this.#unsent ?? this.#theirs).length > LOCAL.skippedRanges) continue
      if (this.#unsent) cut(this.#unsent, record.start, record.end)
      else extend(this.#theirs, record.start, record.end)
    }
    this.#advance()
  }

  stop(): void {
    this.#stopped = true
    this.#requests.cancel(this.#produce)
  }

  #hasWork(): boolean {
    if (this.#stopped || !this.#unsent) return false
    return this.#unsent[0].from < this.#log.state.end && this.#inFlight.size < LOCAL.packsInFlight
  }

  #advance(): void {
    if (this.#hasWork()) this.#requests.enqueue(this.#produce)
    if (!this.#stopped) this.#handler.progressed()
  }

  #fail(error: unknown): void {
    if (this.#stopped) return
    this.stop()
    this.#handler.failed(toPlaitError(error, 'STORAGE_FAILED', 'Cannot send entries'))
  }

  readonly #produce = async (): Promise<Request[]> => {
    const unsent = this.#unsent
    if (!unsent || !this.#hasWork()) return []
    try {
      const { from } = unsent[0]
      const page = await this.#log.read(from)
      if (this.#stopped) return []
      const requests = packsOf(page.records, unsent).map((pack) => this.#request(pack, from))
      cut(unsent, 0, page.next)
      this.#advance()
      return requests
    } catch (error) {
      this.#fail(error)
      return []
    }
  }

  #request(pack: Uint8Array, from: number): Request {
    const flight = { from }
    this.#inFlight.add(flight)
    return {
      message: { type: 'pack', channel: this.#channel, pack },
      answered: (answer) => {
        if (answer instanceof Refusal) return this.#fail(answer)
        this.#inFlight.delete(flight)
        this.#advance()
      },
    }
  }

  async #ask(all: readonly Hash[]): Promise<boolean[]> {
    const answers: Promise<boolean[]>[] = []
    for (let start = 0; start < all.length; start += WIRE.askedHashes) {
      const hashes = all.slice(start, start + WIRE.askedHashes)
      answers.push(
        new Promise((resolve, reject) => {
          const answered: Request['answered'] = (answer) =>
            answer instanceof Refusal ? reject(answer) : resolve(fromBits(answer, hashes.length))
          this.#requests.enqueue(async () => {
            if (!this.#stopped) return [{ message: { type: 'ask', channel: this.#channel, hashes }, answered }]
            reject(new PlaitError('CLOSED', 'The sender has stopped'))
            return []
          })
        }),
      )
    }
    return (await Promise.all(answers)).flat()
  }
}
