import { once } from 'node:events'
import { expect, onTestFinished, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { NodeConnection } from '../../src/transport/node-connection.ts'

test('messages of every length arrive whole and in order, also those that are sent just before a close', async () => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  onTestFinished(() => server.close())
  await once(server, 'listening')
  const lengths = [0, 1, 125, 126, 127, 16_384, 3, 16_385, 70_000, ...Array(200).fill(255), 2]
  const messages = lengths.map((length, at) => Buffer.alloc(length, at))
  server.on('connection', (socket, request) => {
    const connection = new NodeConnection(socket, request.socket)
    for (const [at, message] of messages.entries()) {
      connection.send(message)
      if (at % 50 === 0) socket.ping()
    }
    connection.close(1000, 'done')
    connection.send(Uint8Array.of(9))
  })
  const client = new WebSocket(`ws://127.0.0.1:${server.address().port}`)
  const received = []
  client.on('message', (data, isBinary) => received.push(isBinary && data.toString('hex')))
  expect((await once(client, 'close'))[0]).toBe(1000)
  expect(received).toEqual(messages.map((message) => message.toString('hex')))
})
