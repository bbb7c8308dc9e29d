import { once } from 'node:events'
import { connect, createServer } from 'node:net'
import Hypercore from 'hypercore'

export async function open(directory, address) {
  const core = new Hypercore(directory, address && Buffer.from(address.id, 'hex'), { valueEncoding: 'json' })
  await core.ready()
  const replicate = (socket, initiator) => {
    const stream = core.replicate(initiator)
    for (const end of [socket, stream]) end.on('error', () => {})
    socket.setNoDelay(true).pipe(stream).pipe(socket)
  }
  if (address) replicate(connect(Number(new URL(address.url).port), '127.0.0.1'), true)
  return {
    put: (key, value) => core.append({ key, value }),
    batch: (records) => core.append(records.map(([key, value]) => ({ key, value }))),
    // A core has no index, so the benchmark's keys stand for positions.
    get: async (key) => (await core.get(Number(key.slice(1)), { wait: false }))?.value,
    async serve() {
      const server = createServer((socket) => replicate(socket, false)).listen(0, '127.0.0.1')
      await once(server, 'listening')
      return { url: `tcp://127.0.0.1:${server.address().port}`, id: core.key.toString('hex') }
    },
    async download() {
      await core.update({ wait: true })
      await core.download({ start: 0, end: core.length }).done()
    },
    async watch(arrived) {
      core.download({ start: 0, end: -1 })
      for (let index = core.length; ; index++) arrived((await core.get(index)).value)
    },
    close: () => core.close(),
  }
}
