import { once } from 'node:events'
import { onTestFinished } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { decodeMessage, encodeExtension, encodeMessage, isRequest } from '../../../src/sync/link/messages.ts'
import { logOf } from '../forge.js'
import { record, startPeer, until } from '../world.js'

export const HELLO = { type: 'hello', oldest: 1, newest: 1, peerId: 'raw', extension: new Uint8Array() }
export const HELLO_2 = { ...HELLO, newest: 2, extension: encodeExtension({ time: Date.now(), isRelay: false }) }
export const EMPTY = { digest: '\0'.repeat(32), count: 0, heads: [] }

/** A client that speaks the protocol by hand. */
export async function rawClient(url, { greet = true, hello = HELLO } = {}) {
  const socket = new WebSocket(url)
  onTestFinished(() => socket.terminate())
  const received = []
  const answers = new Map()
  let requests = 0
  socket.on('message', (data) => {
    const message = decodeMessage(data)
    if (message.type === 'ack' || message.type === 'refuse') answers.get(message.request)?.(message)
    else received.push(message)
  })
  const closed = new Promise((resolve) => socket.on('close', (code, reason) => resolve({ code, reason: `${reason}` })))
  socket.on('error', () => {})
  await once(socket, 'open')
  const send = (message) => socket.send(encodeMessage(message))
  if (greet) send(hello)
  return {
    socket,
    received,
    closed,
    send,
    async open(log, channel = 1, summary = EMPTY) {
      send({ type: 'open', channel, log, hops: 0, summary })
      await until(() => received.some((message) => message.type === 'state' && message.channel === channel))
    },
    /** Resolves to the bytes of the answer, or to the code of the refusal. */
    request(message) {
      send({ channel: 1, ...message })
      return new Promise((resolve) =>
        answers.set(requests++, ({ code, bits }) => resolve(code ?? Uint8Array.from(bits))),
      )
    },
    /** Answers the last request of a type that has come. */
    answer(type, bits) {
      const request = received.filter(isRequest).findLastIndex((message) => message.type === type)
      send({ type: 'ack', request, bits })
    },
    /** Resolves to 'stored', to 'left out' if void entries were, or to the code of the refusal. */
    push(pack, channel = 1, type = 'pack') {
      send({ type, channel, pack })
      const outcome = ({ code, bits }) => code ?? (bits.length > 0 ? 'left out' : 'stored')
      return new Promise((resolve) => answers.set(requests++, (answer) => resolve(outcome(answer))))
    },
  }
}

/** Decodes the messages of one direction. One that comes in parts is given whole in place of its `finish`. */
function messageReader() {
  const bodies = new Map()
  return (data) => {
    const message = decodeMessage(data)
    const { type, transfer } = message
    if (type === 'begin') bodies.set(transfer, Buffer.alloc(message.size))
    if (type === 'part') bodies.get(transfer).set(message.bytes, message.offset)
    return type === 'finish' ? decodeMessage(Buffer.concat([message.head, bodies.get(transfer)])) : message
  }
}

/** Stands between two peers, noting each message. `intercept` may return 'drop' or 'cut'. */
export async function startProxy(target, intercept = () => {}) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const proxy = { url: `ws://127.0.0.1:${server.address().port}`, messages: [], connections: 0, silent: false }
  const sockets = new Set()
  server.on('connection', (near, request) => {
    proxy.connections++
    const far = new WebSocket(target + request.url)
    near.pause()
    far.on('open', () => near.resume())
    let cut = false
    for (const [from, to, direction] of [
      [near, far, 'up'],
      [far, near, 'down'],
    ]) {
      const read = messageReader()
      sockets.add(from)
      from.on('error', () => {})
      from.on('close', (code, reason) => {
        to.resume()
        if (!proxy.silent) to.close(code >= 4000 ? code : 1001, reason)
      })
      from.on('message', (data) => {
        if (cut || proxy.silent) return
        const message = { ...read(data), direction, bytes: data.length, data }
        const verdict = intercept(message, proxy.messages.push(message))
        if (verdict !== 'drop') to.send(data)
        cut = verdict === 'cut'
        if (cut) to.close()
      })
    }
  })
  proxy.bytes = () => proxy.messages.reduce((total, { bytes }) => total + bytes, 0)
  proxy.count = (type, direction) =>
    proxy.messages.filter((message) => message.type === type && (direction ?? message.direction) === message.direction)
      .length
  /** As if the peer behind it slept: nothing passes until the result is called, and nothing is lost. */
  proxy.freeze = () => {
    for (const socket of sockets) socket.pause()
    return () => {
      for (const socket of sockets) socket.resume()
    }
  }
  proxy.close = () => {
    for (const socket of sockets) socket.terminate()
    return new Promise((resolve) => server.close(resolve))
  }
  onTestFinished(proxy.close)
  return proxy
}

/** A new peer's store, which a raw client has opened. */
export async function storeWithClient(options) {
  const peer = await startPeer(options)
  const store = await peer.keyvalue('data')
  const [errors, rejected] = [record(store.events, 'error'), record(store.events, 'rejected')]
  const client = await rawClient((await peer.listen()).url)
  await client.open(logOf(store))
  return { peer, store, client, errors, rejected }
}
