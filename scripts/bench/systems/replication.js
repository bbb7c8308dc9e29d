// Replicates a Hypercore or an Autobase over TCP.
import { once } from 'node:events'
import { connect, createServer } from 'node:net'

function replicate(core, socket, initiator) {
  const stream = core.replicate(initiator)
  for (const end of [socket, stream]) end.on('error', () => {})
  socket.setNoDelay(true).pipe(stream).pipe(socket)
}

export const dial = (core, { url }) => replicate(core, connect(Number(new URL(url).port), '127.0.0.1'), true)

export async function serve(core) {
  const server = createServer((socket) => replicate(core, socket, false)).listen(0, '127.0.0.1')
  await once(server, 'listening')
  return { url: `tcp://127.0.0.1:${server.address().port}`, id: core.key.toString('hex') }
}
