import { PlaitError } from '../base/errors.js'
import type { Transport } from './transport.js'
import { WebSocketConnection } from './websocket-connection.js'

const NORMAL = 1000

class BrowserConnection extends WebSocketConnection {
  readonly #socket: WebSocket

  constructor(socket: WebSocket) {
    super(socket)
    this.#socket = socket
    socket.binaryType = 'arraybuffer'
    socket.onopen = () => this.opened()
    socket.onmessage = ({ data }) =>
      this.deliver((handler) => handler.message(typeof data === 'string' ? data : new Uint8Array(data)))
    socket.onclose = ({ code, reason }) => this.#end(code, reason)
  }

  /** Reports the close at once. The browser's own close event can take a minute on a dead link. */
  override close(code: number, reason: string): void {
    if (!this.#socket.onclose) return
    // Of the codes below 3000, a page may send only 1000.
    super.close(code < 3000 ? NORMAL : code, reason)
    this.#end(code, reason)
  }

  #end(code: number, reason: string): void {
    this.#socket.onclose = null
    this.#socket.onmessage = null
    this.deliver((handler) => handler.closed(code, reason))
  }
}

/** WebSockets in a page or a worker. */
export const browserTransport: Transport = {
  dial: (url) => new BrowserConnection(new WebSocket(url)),

  async listen() {
    throw new PlaitError('UNSUPPORTED', 'A browser cannot accept connections. Connect both devices to a relay')
  },
}
