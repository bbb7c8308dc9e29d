import { describe, PlaitError, printable } from '../base/errors.js'
import { WIRE } from '../base/limits.js'
import { encodeMessage, type MessageOf, type RequestMessage } from './messages.js'

/** The other side's answer to a request that it did not carry out. */
export class Refusal extends PlaitError {
  /** The other side's own error code. */
  readonly remoteCode: string

  constructor(peerId: string, { code, reason }: MessageOf<'refuse' | 'decline'>, what = 'entries') {
    const known = code === 'LIMIT_EXCEEDED' || code === 'NOT_HOSTED' ? code : 'REFUSED'
    super(known, `Peer ${describe(peerId)} refused ${what} (${printable(code)}): ${printable(reason)}`)
    this.remoteCode = code
  }
}

export interface Request {
  message: RequestMessage
  /** Not called if the link closes first. */
  answered(answer: Uint8Array | Refusal): void
}

/** Makes requests once there is credit for them, so that nothing is read from disk only to wait. Never fails. */
export type Producer = () => Request[] | Promise<Request[]>

export function costOf(messageBytes: number): number {
  return Math.max(messageBytes, WIRE.requestBytes)
}

/** The outgoing requests of one link. Its logs take turns under one credit window. */
export class Requests {
  readonly #send: (bytes: Uint8Array) => void
  readonly #unanswered = new Map<number, { cost: number; answered: Request['answered'] }>()
  readonly #producers = new Set<Producer>()
  #ready: Request[] = []
  #sent = 0
  #spent = 0
  #producing = false
  #closed = false

  constructor(send: (bytes: Uint8Array) => void) {
    this.#send = send
  }

  enqueue(producer: Producer): void {
    if (this.#closed) return
    this.#producers.add(producer)
    this.#pump()
  }

  /** Makes one request, unless it is no longer wanted by its turn. It never settles if the link closes first. */
  call(message: RequestMessage, isWanted: () => boolean = () => true): Promise<Uint8Array> {
    return new Promise((resolve, reject) => {
      const answered: Request['answered'] = (answer) => (answer instanceof Refusal ? reject(answer) : resolve(answer))
      this.enqueue(() => {
        if (isWanted()) return [{ message, answered }]
        reject(new PlaitError('CLOSED', 'The sender has stopped'))
        return []
      })
    })
  }

  cancel(producer: Producer): void {
    this.#producers.delete(producer)
  }

  answer(request: number, answer: Uint8Array | Refusal): void {
    const waiting = this.#unanswered.get(request)
    if (!waiting) throw new PlaitError('PROTOCOL_ERROR', `request ${request} is not waiting for an answer`)
    this.#unanswered.delete(request)
    this.#spent -= waiting.cost
    waiting.answered(answer)
    this.#pump()
  }

  close(): void {
    this.#closed = true
    this.#producers.clear()
    this.#unanswered.clear()
  }

  #pump(): void {
    while (!this.#closed && !this.#producing && this.#spent < WIRE.windowBytes) {
      const request = this.#ready.shift()
      if (!request) {
        if (this.#produce()) continue
        return
      }
      const bytes = encodeMessage(request.message)
      const cost = costOf(bytes.length)
      this.#unanswered.set(this.#sent++, { cost, answered: request.answered })
      this.#spent += cost
      this.#send(bytes)
    }
  }

  /** Gives the next producer its turn, and tells whether there was one. */
  #produce(): boolean {
    const producer = this.#producers.values().next().value
    if (!producer) return false
    this.#producers.delete(producer)
    this.#producing = true
    const made = producer()
    if (Array.isArray(made)) this.#take(made)
    else void made.then((requests) => this.#take(requests)).then(() => this.#pump())
    return true
  }

  #take(requests: Request[]): void {
    this.#ready = requests
    this.#producing = false
  }
}
