import { PlaitError } from '../base/errors.js'
import type { Connection, ConnectionHandler } from '../sync/link/connection.js'
import type { Transport } from './transport.js'

const NORMAL = 1000
const NETWORK_EVENTS = ['online', 'offline']

class BrowserConnection implements Connection {
  readonly #socket: WebSocket
  #unsent: Uint8Array[] = []
  #held: ((handler: ConnectionHandler) => void)[] = []
  #handler: ConnectionHandler | undefined

  constructor(url: string) {
    const socket = new WebSocket(url)
    this.#socket = socket
    socket.binaryType = 'arraybuffer'
    socket.onopen = () => {
      for (const bytes of this.#unsent.splice(0)) this.send(bytes)
    }
    socket.onmessage = ({ data }) =>
      this.#deliver((handler) => handler.message(typeof data === 'string' ? data : new Uint8Array(data)))
    socket.onclose = ({ code, reason }) => this.#end(code, reason)
  }

  get bufferedBytes(): number {
    return this.#socket.bufferedAmount
  }

  listen(handler: ConnectionHandler): void {
    this.#handler = handler
    for (const event of this.#held.splice(0)) event(handler)
  }

  send(bytes: Uint8Array): void {
    if (this.#socket.readyState === WebSocket.CONNECTING) this.#unsent.push(bytes)
    else if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(bytes as Uint8Array<ArrayBuffer>)
  }

  /** Reports the close at once. The browser's own close event can take a minute on a dead link. */
  close(code: number, reason: string): void {
    if (!this.#socket.onclose) return
    // Of the codes below 3000, a page may send only 1000.
    this.#socket.close(code < 3000 ? NORMAL : code, reason)
    this.#end(code, reason)
  }

  #end(code: number, reason: string): void {
    this.#socket.onclose = null
    this.#socket.onmessage = null
    this.#deliver((handler) => handler.closed(code, reason))
  }

  #deliver(event: (handler: ConnectionHandler) => void): void {
    if (this.#handler) event(this.#handler)
    else this.#held.push(event)
  }
}

/** WebSockets in a page or a worker. */
export const browserTransport: Transport = {
  dial: (url) => new BrowserConnection(url),

  async listen() {
    throw new PlaitError('UNSUPPORTED', 'A browser cannot accept connections. Connect both devices to a relay')
  },

  watchNetwork(callback) {
    const changed = ({ type }: Event): void => callback(type === 'online')
    for (const type of NETWORK_EVENTS) globalThis.addEventListener?.(type, changed)
    return () => {
      for (const type of NETWORK_EVENTS) globalThis.removeEventListener?.(type, changed)
    }
  },
}
