import type { Connection, ConnectionHandler } from '../sync/link/connection.js'

type AnyWebSocket = Pick<WebSocket, 'bufferedAmount' | 'readyState' | 'CONNECTING' | 'OPEN' | 'send' | 'close'>

/** What Node's and a browser's connections share: they hold what is sent before the open, or comes before `listen`. */
export class WebSocketConnection implements Connection {
  protected handler: ConnectionHandler | undefined
  readonly #socket: AnyWebSocket
  readonly #unsent: Uint8Array[] = []
  readonly #held: ((handler: ConnectionHandler) => void)[] = []

  constructor(socket: AnyWebSocket) {
    this.#socket = socket
  }

  get bufferedBytes(): number {
    // React Native declares this, but never sets it.
    return this.#socket.bufferedAmount ?? 0
  }

  listen(handler: ConnectionHandler): void {
    this.handler = handler
    for (const event of this.#held.splice(0)) event(handler)
  }

  send(bytes: Uint8Array): void {
    const socket = this.#socket
    if (socket.readyState === socket.CONNECTING) this.#unsent.push(bytes)
    else if (socket.readyState === socket.OPEN) socket.send(bytes as Uint8Array<ArrayBuffer>)
  }

  close(code: number, reason: string): void {
    this.#socket.close(code, reason)
  }

  protected opened(): void {
    for (const bytes of this.#unsent.splice(0)) this.send(bytes)
  }

  protected deliver(event: (handler: ConnectionHandler) => void): void {
    if (this.handler) event(this.handler)
    else this.#held.push(event)
  }
}
