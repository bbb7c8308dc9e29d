// Decides which of a link's stores sends next, so that none holds up another.
// 1. Each sender has a queue. Its messages go out in order, and queues take turns, a message or a part at a time.
// 2. A queue that was idle gets every second turn, so a small store does not wait a whole round of busy ones.
// 3. Entries are read only when their turn has come and the link has room, so memory is bounded by the credit window.
// 4. The last part of the credit is kept for small requests from queues that have little unanswered, so that a few busy
//    stores cannot use it all.
import { describe, PlaitError, printable } from '../../base/errors.js'
import { SYNC, WIRE } from '../../base/sync-limits.js'
import { OutgoingParts } from './message-parts.js'
import { costOf, encodeMessage, headBytesOf, type MessageOf, type RequestMessage } from './messages.js'
import type { SendWindow } from './send-window.js'

/** The other side's answer to a request that it did not carry out. */
export class Refusal extends PlaitError {
  /** The other side's own error code. */
  readonly remoteCode: string
  readonly reason: string

  constructor(peerId: string, { code, reason }: MessageOf<'refuse' | 'decline'>, what = 'entries') {
    const known = code === 'LIMIT_EXCEEDED' || code === 'NOT_HOSTED' ? code : 'REFUSED'
    const hint = code === 'MISSING_PARENT' ? ". This device's log is damaged: repair it with verify" : ''
    super(known, `Peer ${describe(peerId)} refused ${what} (${printable(code)}): ${printable(reason)}${hint}`)
    this.remoteCode = code
    this.reason = reason
  }
}

export interface Request {
  /** A manifest is not answered, but may be as large as a request. */
  message: RequestMessage | MessageOf<'manifest'>
  /** Not called if the link closes first. */
  answered?(answer: Uint8Array | Refusal): void
}

/** `too large` has the producer called again once there is credit for a request of any size. */
export type Produced = Request[] | 'too large'

/** Makes the next requests, of at most `maxBytes` in all. Never fails. */
export type Producer = (maxBytes: number) => Produced | Promise<Produced>

/** One sender's requests, which go out in order. */
export interface RequestQueue {
  enqueue(producer: Producer): void
  /** Makes one request. It never settles if the queue or the link closes before it is sent. */
  call(message: RequestMessage): Promise<Uint8Array>
  /** Drops all that has not been sent. */
  close(): void
}

interface Outgoing extends Request {
  readonly bytes: Uint8Array
  parts?: OutgoingParts
}

interface Queue {
  readonly producers: Set<Producer>
  readonly produced: Outgoing[]
  /** `busy` covers all from being given a turn until there is nothing left to send. */
  state: 'idle' | 'busy' | 'closed'
  /** Its share of `#reservedCost`. */
  cost: number
  /** Only a queue's first pack can be one that an earlier link was cut in the middle of. */
  hasSentPack: boolean
}

interface Unanswered {
  queue: Queue
  cost: number
  /** The link's count of bytes once the request was sent. */
  sentBytes: number
  answered: NonNullable<Request['answered']>
}

function takeFirst<Item>(items: Set<Item>): Item | undefined {
  const { value } = items.values().next()
  if (value) items.delete(value)
  return value
}

/** The outgoing requests of one link. */
export class RequestScheduler {
  /** Unset on a link of protocol 1, where messages go whole and only credit holds them back. */
  #window: SendWindow | undefined
  readonly #send: (bytes: Uint8Array) => void
  readonly #unanswered = new Map<number, Unanswered>()
  readonly #wereIdle = new Set<Queue>()
  readonly #inTurn = new Set<Queue>()
  readonly #waitingForProducer = new Set<Queue>()
  readonly #waitingForCredit = new Set<Queue>()
  readonly #waitingForResume = new Map<number, Queue>()
  #requests = 0
  #transfers = 0
  #turns = 0
  #unansweredCost = 0
  /** The cost of what was produced and is not answered, sent or not. */
  #reservedCost = 0
  /**
   * Asking the receiver what it has kept of a message that was cut short costs a round trip. So that is done only until
   * the link has sent this many bytes, by when it is making progress anyway.
   */
  #resumesUntilBytes: number = WIRE.messageBytes
  #isProducing = false
  #isPumping = false
  #closed = false

  constructor(send: (bytes: Uint8Array) => void) {
    this.#send = send
  }

  limitTo(window: SendWindow): void {
    this.#window = window
  }

  queue(): RequestQueue {
    const queue: Queue = { producers: new Set(), produced: [], state: 'idle', cost: 0, hasSentPack: false }
    const enqueue = (producer: Producer): void => this.#enqueue(queue, producer)
    return {
      enqueue,
      call: (message) =>
        new Promise((resolve, reject) => {
          enqueue(() => [
            { message, answered: (answer) => (answer instanceof Refusal ? reject(answer) : resolve(answer)) },
          ])
        }),
      close: () => this.#closeQueue(queue),
    }
  }

  answer(request: number, answer: Uint8Array | Refusal): void {
    const waiting = this.#unanswered.get(request)
    if (!waiting) throw new PlaitError('PROTOCOL_ERROR', `request ${request} is not waiting for an answer`)
    this.#unanswered.delete(request)
    this.#unansweredCost -= waiting.cost
    this.#reserve(waiting.queue, -waiting.cost)
    if (waiting.queue.cost === 0 && this.#waitingForCredit.delete(waiting.queue)) this.#inTurn.add(waiting.queue)
    this.#window?.confirm(waiting.sentBytes)
    waiting.answered(answer)
    this.pump()
  }

  resume(message: MessageOf<'resume'>): void {
    // It may have crossed the abandoning of its transfer.
    const queue = this.#waitingForResume.get(message.transfer)
    if (!queue) return
    this.#waitingForResume.delete(message.transfer)
    queue.produced[0].parts?.resume(message)
    this.#wereIdle.add(queue)
    this.pump()
  }

  close(): void {
    this.#closed = true
    this.#unanswered.clear()
  }

  /** Sends for as long as the link has room. */
  pump(): void {
    if (this.#isPumping || !this.#hasWaiting) return
    this.#isPumping = true
    try {
      while (!this.#closed && this.#unansweredCost < WIRE.windowBytes && !this.#window?.isFull) {
        const queue = this.#nextInTurn()
        if (!queue) break
        if (queue.produced.length > 0) this.#sendFrom(queue)
        else this.#produceFor(queue)
      }
    } finally {
      this.#isPumping = false
    }
  }

  get #hasCreditForAnySize(): boolean {
    return this.#reservedCost < SYNC.largeRequestsBytes
  }

  /** No queue waits for its turn, and the link has room for any request. */
  get #isIdle(): boolean {
    return (
      !this.#isPumping && !this.#hasWaiting && !this.#isProducing && this.#hasCreditForAnySize && !this.#window?.isFull
    )
  }

  get #hasWaiting(): boolean {
    return this.#wereIdle.size + this.#inTurn.size + this.#waitingForProducer.size + this.#waitingForCredit.size > 0
  }

  get #mayProduce(): boolean {
    return !this.#isProducing && this.#reservedCost < WIRE.windowBytes
  }

  #reserve(queue: Queue, cost: number): void {
    queue.cost += cost
    this.#reservedCost += cost
  }

  #enqueue(queue: Queue, producer: Producer): void {
    if (this.#closed || queue.state === 'closed') return
    if (queue.state === 'idle' && this.#isIdle) {
      this.#produceAtOnce(queue, producer)
      return
    }
    queue.producers.add(producer)
    if (queue.state === 'busy') return
    queue.state = 'busy'
    this.#wereIdle.add(queue)
    this.pump()
  }

  /** Gives a queue the turn that `pump` would. A relay comes this way for each reader of each write, so it spares the sets. */
  #produceAtOnce(queue: Queue, producer: Producer): void {
    queue.state = 'busy'
    this.#isPumping = true
    try {
      this.#produce(queue, producer)
    } finally {
      this.#isPumping = false
    }
    this.pump()
  }

  #nextInTurn(): Queue | undefined {
    if (this.#mayProduce) {
      const waited =
        (this.#hasCreditForAnySize && takeFirst(this.#waitingForCredit)) || takeFirst(this.#waitingForProducer)
      if (waited) return waited
    }
    const [first, second] = this.#turns % 2 === 0 ? [this.#wereIdle, this.#inTurn] : [this.#inTurn, this.#wereIdle]
    return takeFirst(first) ?? takeFirst(second)
  }

  #endTurn(queue: Queue): void {
    if (queue.state === 'closed') return
    if (queue.produced.length > 0 || queue.producers.size > 0) this.#inTurn.add(queue)
    else queue.state = 'idle'
  }

  #produceFor(queue: Queue): void {
    const lacksCredit = !this.#hasCreditForAnySize && queue.cost >= SYNC.smallRequestBytes
    if (lacksCredit || !this.#mayProduce) {
      const waiting = lacksCredit ? this.#waitingForCredit : this.#waitingForProducer
      waiting.add(queue)
      return
    }
    this.#produce(queue, takeFirst(queue.producers) as Producer)
  }

  #produce(queue: Queue, producer: Producer): void {
    this.#isProducing = true
    const made = producer(this.#hasCreditForAnySize ? Infinity : SYNC.smallRequestBytes)
    if (made instanceof Promise)
      void made.then((produced) => this.#take(queue, producer, produced)).then(() => this.pump())
    else this.#take(queue, producer, made)
  }

  #take(queue: Queue, producer: Producer, produced: Produced): void {
    this.#isProducing = false
    if (this.#closed || queue.state === 'closed') return
    if (produced === 'too large') {
      queue.producers.add(producer)
      this.#waitingForCredit.add(queue)
      return
    }
    for (const { message, answered } of produced) {
      const bytes = encodeMessage(message)
      queue.produced.push({ message, answered, bytes })
      this.#reserve(queue, costOf(bytes.length))
    }
    // The turn in which a request was made also sends its start.
    if (produced.length > 0 && this.#unansweredCost < WIRE.windowBytes) this.#sendFrom(queue)
    else this.#endTurn(queue)
  }

  #sendFrom(queue: Queue): void {
    const window = this.#window
    const [next] = queue.produced
    this.#turns++
    if (!window || (!next.parts && next.bytes.length <= window.partBytes)) this.#complete(queue, next.bytes)
    else if (!next.parts) {
      window.expectLoad()
      next.parts = new OutgoingParts(this.#transfers++, next.bytes, headBytesOf(next.message))
      this.#send(encodeMessage(next.parts.begin(!queue.hasSentPack && window.sentBytes < this.#resumesUntilBytes)))
      if (next.parts.isWaiting) {
        this.#waitingForResume.set(next.parts.transfer, queue)
        return
      }
    } else {
      const message = next.parts.next(window.partBytes)
      if (message.type === 'part') this.#send(encodeMessage(message))
      else this.#complete(queue, encodeMessage(message))
    }
    this.#endTurn(queue)
  }

  /** Sends the last, or only, bytes of a queue's first message. Requests are numbered in the order of this step. */
  #complete(queue: Queue, lastBytes: Uint8Array): void {
    const { message, bytes, answered } = queue.produced.shift() as Outgoing
    if (message.type === 'pack') queue.hasSentPack = true
    const cost = costOf(bytes.length)
    if (answered) {
      const sentBytes = (this.#window?.sentBytes ?? 0) + lastBytes.length
      this.#unanswered.set(this.#requests++, { queue, cost, sentBytes, answered })
      this.#unansweredCost += cost
    } else this.#reserve(queue, -cost)
    this.#send(lastBytes)
  }

  #closeQueue(queue: Queue): void {
    queue.state = 'closed'
    for (const queues of [this.#wereIdle, this.#inTurn, this.#waitingForProducer, this.#waitingForCredit]) {
      queues.delete(queue)
    }
    const dropped = queue.produced.splice(0)
    for (const { bytes, parts } of dropped) {
      this.#reserve(queue, -costOf(bytes.length))
      if (!parts) continue
      this.#waitingForResume.delete(parts.transfer)
      this.#send(encodeMessage({ type: 'abandon', transfer: parts.transfer }))
      // The sender that replaces this one is likely to send the same message, and should resume it.
      this.#resumesUntilBytes = (this.#window as SendWindow).sentBytes + WIRE.messageBytes
    }
    if (dropped.length > 0) queueMicrotask(() => this.pump())
  }
}
