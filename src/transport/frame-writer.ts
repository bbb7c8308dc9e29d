// The problem: a relay's time goes into system calls, and the package ws makes one, with a vector of two buffers, for each message.
// So small messages wait until the running work is done, and each socket's then go out in one buffer.
//
// ws writes to the socket at once as long as it does not compress, so its own frames, such as pongs, never cut into these.
import type { Socket } from 'node:net'
import type { WebSocket } from 'ws'

/** The first byte of a whole binary message, by RFC 6455. */
const BINARY = 0x82
/** In place of a length, it says that two bytes with the length follow. */
const LONGER = 126
/** A larger message is not worth copying. */
const SMALL_BYTES = 16_384

let waiting: FrameWriter[] = []

function flushAll(): void {
  const writers = waiting
  waiting = []
  for (const writer of writers) writer.flush()
}

/** Sends the messages of an accepted WebSocket, whose frames have no mask. */
export class FrameWriter {
  /** The size of the frames that wait. */
  heldBytes = 0
  readonly #socket: WebSocket
  readonly #raw: Socket
  #messages: Uint8Array[] | undefined

  constructor(socket: WebSocket, raw: Socket) {
    this.#socket = socket
    this.#raw = raw
  }

  send(message: Uint8Array): void {
    if (message.length > SMALL_BYTES) {
      this.flush()
      if (this.#isOpen) this.#socket.send(message)
      return
    }
    this.heldBytes += message.length + (message.length < LONGER ? 2 : 4)
    if (this.#messages) this.#messages.push(message)
    else {
      this.#messages = [message]
      if (waiting.push(this) === 1) process.nextTick(flushAll)
    }
    if (this.heldBytes > SMALL_BYTES) this.flush()
  }

  flush(): void {
    const messages = this.#messages
    if (!messages) return
    const frames = Buffer.allocUnsafe(this.heldBytes)
    this.#messages = undefined
    this.heldBytes = 0
    let at = 0
    for (const message of messages) {
      frames[at++] = BINARY
      frames[at++] = Math.min(message.length, LONGER)
      if (message.length >= LONGER) at = frames.writeUInt16BE(message.length, at)
      frames.set(message, at)
      at += message.length
    }
    if (this.#isOpen) this.#raw.write(frames)
  }

  get #isOpen(): boolean {
    return this.#socket.readyState === this.#socket.OPEN
  }
}
