import { pipeline } from 'node:stream/promises'
import Hyperblobs from 'hyperblobs'
import Hypercore from 'hypercore'
import { dial, serve } from './replication.js'

export async function openFiles(directory, address) {
  const core = new Hypercore(directory, address && Buffer.from(address.id, 'hex'))
  await core.ready()
  const blobs = new Hyperblobs(core)
  return {
    async put(chunks) {
      const stream = blobs.createWriteStream()
      await pipeline(chunks, stream)
      return stream.id
    },
    serve: () => serve(core),
    /** The fastest way that it has: all blocks at once, and none read back. */
    async fetch({ blockOffset, blockLength }) {
      dial(core, address)
      await core.download({ start: blockOffset, end: blockOffset + blockLength }).done()
    },
    read: (id) => blobs.createReadStream(id, { wait: false }),
    close: () => core.close(),
  }
}
