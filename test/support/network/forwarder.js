import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import { onTestFinished } from 'vitest'

/** Passes TCP connections on. `choose` gives a port, and `isCut` ends one instead of passing some bytes. */
export async function startForwarder(choose, isCut = () => false) {
  const sockets = new Set()
  const server = createServer((near) => {
    const far = connect(choose(), '127.0.0.1')
    for (const [one, other] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(one.on('error', () => {}).on('close', () => other.destroy()))
      one.on('data', (bytes) => (isCut(bytes, one === near) ? one.destroy() : other.write(bytes)))
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy()
    server.close()
  })
  return server.address().port
}
