// The problem: a message may hold a megabyte. On a slow link nothing else gets by while it travels, a page hears
// nothing until all of it has come, and if the link is cut before that, all of it is lost.
//
// So a large message goes in parts, between which other messages pass:
// 1. Only its body, the last field, is split. The rest, its head, names a channel of this link, and comes last.
// 2. A message counts as sent, and as received, when its head is. Until then the parts have no effect.
// 3. A receiver keeps unfinished bodies beyond the end of their link, and offers what it has when the same body begins
//    again. It sends the hash of that, and the sender skips it only if its own bytes match. So what a stranger has left
//    behind can never become a part of someone else's message.
import { backend } from '#crypto'
import { SYNC, WIRE } from '../../base/sync-limits.js'
import { ByteWriter, concatBytes, NO_BYTES } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { costOf, type Message, type MessageOf } from './messages.js'

/** A message that is being sent in parts. */
export class OutgoingParts {
  readonly transfer: number
  readonly #head: Uint8Array
  readonly #body: Uint8Array
  /** Unset until the receiver has said how much it has. */
  #offset: number | undefined

  constructor(transfer: number, message: Uint8Array, headBytes: number) {
    this.transfer = transfer
    this.#head = message.subarray(0, headBytes)
    this.#body = message.subarray(headBytes)
  }

  get isWaiting(): boolean {
    return this.#offset === undefined
  }

  /** `resumes` asks the receiver how much of this body it has already, which costs a round trip. */
  begin(resumes: boolean): MessageOf<'begin'> {
    const { transfer } = this
    if (!resumes) this.#offset = 0
    const key = backend.sha256(this.#body.subarray(0, WIRE.requestBytes))
    return { type: 'begin', transfer, key, size: this.#body.length, resumes }
  }

  resume({ offset, digest }: MessageOf<'resume'>): void {
    const isSame = offset <= this.#body.length && backend.sha256(this.#body.subarray(0, offset)) === digest
    this.#offset = isSame ? offset : 0
  }

  next(maxBytes: number): MessageOf<'part' | 'finish'> {
    const { transfer } = this
    const offset = this.#offset as number
    if (offset === this.#body.length) return { type: 'finish', transfer, head: this.#head }
    const bytes = this.#body.subarray(offset, offset + maxBytes)
    this.#offset = offset + bytes.length
    return { type: 'part', transfer, offset, bytes }
  }
}

interface Body {
  readonly key: string
  readonly size: number
  readonly received: ByteWriter
}

/** The newest unfinished bodies of all of a peer's links, ended or not: a link may be dead long before that shows. */
export class UnfinishedBodies {
  readonly #bodies = new Map<string, Body>()
  #bytes = 0

  find(key: string): Uint8Array {
    return this.#bodies.get(key)?.received.view() ?? NO_BYTES
  }

  keep(body: Body): void {
    this.forget(this.#bodies.get(body.key))
    this.#bodies.set(body.key, body)
    this.#bytes += costOf(body.size)
    while (this.#bytes > SYNC.unfinishedBytes) this.forget(this.#bodies.values().next().value)
  }

  forget(body: Body | undefined): void {
    if (!body || this.#bodies.get(body.key) !== body) return
    this.#bodies.delete(body.key)
    this.#bytes -= costOf(body.size)
  }
}

/** Puts together the messages that come in parts on one link. Its methods throw if the sender breaks the protocol. */
export class IncomingParts {
  /** What has come of the unfinished messages. */
  heldBytes = 0
  readonly #unfinished: UnfinishedBodies
  readonly #send: (message: Message) => void
  readonly #open = new Map<number, Body>()
  #announcedBytes = 0
  /**
   * How many more bytes may be resumed. A short `begin` can make this side copy and hash a megabyte, so the budget is
   * refilled only in proportion to the bytes that the peer really sends.
   */
  #resumableBytes: number = 2 * WIRE.windowBytes

  constructor(unfinished: UnfinishedBodies, send: (message: Message) => void) {
    this.#unfinished = unfinished
    this.#send = send
  }

  begin({ transfer, key, size, resumes }: MessageOf<'begin'>): void {
    if (this.#open.has(transfer)) throw new Error(`transfer ${transfer} has begun already`)
    if (this.#announcedBytes >= WIRE.windowBytes + WIRE.messageBytes)
      throw new Error('too many messages are unfinished')
    const body = { key: keyOf(key, size), size, received: new ByteWriter() }
    if (resumes) {
      const earlier = this.#resumableBytes > 0 ? this.#unfinished.find(body.key) : NO_BYTES
      body.received.bytes(earlier)
      this.#resumableBytes -= earlier.length
      this.#send({ type: 'resume', transfer, offset: earlier.length, digest: backend.sha256(earlier) })
    }
    this.#open.set(transfer, body)
    this.#unfinished.keep(body)
    this.#announcedBytes += costOf(body.size)
    this.heldBytes += body.received.length
  }

  add({ transfer, offset, bytes }: MessageOf<'part'>): void {
    const { received, size } = this.#find(transfer)
    if (offset > received.length || offset + bytes.length > size) throw new Error('a part is out of place')
    this.heldBytes += offset + bytes.length - received.length
    this.#resumableBytes += bytes.length * SYNC.resumedPerByte
    received.length = offset
    received.bytes(bytes)
  }

  /** Gives the whole message. */
  finish({ transfer, head }: MessageOf<'finish'>): Uint8Array {
    const body = this.abandon(transfer)
    if (body.received.length < body.size) throw new Error('a message was finished before all of it came')
    this.#unfinished.forget(body)
    return concatBytes([head, body.received.view()])
  }

  abandon(transfer: number): Body {
    const body = this.#find(transfer)
    this.#open.delete(transfer)
    this.#announcedBytes -= costOf(body.size)
    this.heldBytes -= body.received.length
    return body
  }

  #find(transfer: number): Body {
    const body = this.#open.get(transfer)
    if (!body) throw new Error(`transfer ${transfer} has not begun`)
    return body
  }
}

function keyOf(key: Hash, size: number): string {
  return `${size} ${key}`
}
