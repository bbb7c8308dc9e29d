import { PlaitDB } from 'plaitdb'

async function start() {
  const peer = await PlaitDB.createInstance({ directory: './data' })
  const { url } = await peer.listen()
  return { peer, url, store: await peer.counter('count', { write: ['*'] }) }
}

/** Next.js runs this module once for pages and once for routes, and only one of them can have the directory. */
export function server() {
  globalThis.plaitServer ??= start()
  return globalThis.plaitServer
}
