import { PlaitDB } from 'plaitdb'
import { server } from '../server.js'

/** Counts with the page's peer, and reads the result with a peer of this module's own copy of PlaitDB. */
export async function POST() {
  const { store } = await server()
  await store.inc()
  const own = await PlaitDB.createInstance({ directory: './data', shared: true })
  const { value } = await own.open(store.id)
  await own.stop()
  return Response.json(value)
}
