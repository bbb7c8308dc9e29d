import { join } from 'node:path'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { bitswap } from '@helia/block-brokers'
import { libp2pRouting } from '@helia/routers'
import { gossipsub } from '@libp2p/gossipsub'
import { identify } from '@libp2p/identify'
import { tcp } from '@libp2p/tcp'
import { multiaddr } from '@multiformats/multiaddr'
import { createOrbitDB } from '@orbitdb/core'
import { LevelBlockstore } from 'blockstore-level'
import { createHelia } from 'helia'
import { createLibp2p } from 'libp2p'

/** Helia's defaults dial public hosts. This one has no discovery and no gateway, and stays on loopback. */
async function startHelia(directory) {
  const libp2p = await createLibp2p({
    addresses: { listen: ['/ip4/127.0.0.1/tcp/0'] },
    transports: [tcp()],
    connectionEncrypters: [noise()],
    streamMuxers: [yamux()],
    connectionGater: { denyDialMultiaddr: (address) => !String(address).startsWith('/ip4/127.0.0.1/') },
    services: { identify: identify(), pubsub: gossipsub({ allowPublishToZeroTopicPeers: true }) },
  })
  const blockstore = new LevelBlockstore(join(directory, 'blocks'))
  return createHelia({ libp2p, blockstore, blockBrokers: [bitswap()], routers: [libp2pRouting(libp2p)] })
}

export async function open(directory, address) {
  const ipfs = await startHelia(directory)
  const orbitdb = await createOrbitDB({ ipfs, directory, id: 'bench' })
  if (address) await ipfs.libp2p.dial(multiaddr(address.url))
  const db = await orbitdb.open(address?.id ?? 'bench', { type: 'keyvalue' })
  const joined = new Promise((resolve) => db.events.once('join', resolve))
  let all
  return {
    put: (key, value) => db.put(key, value),
    // Each `get` walks the log.
    async get(key) {
      all ??= new Map((await db.all()).map(({ key, value }) => [key, value]))
      return all.get(key)
    },
    readOne: async () => (await db.iterator({ amount: 1 }).next()).value.value,
    serve: () => ({ url: String(ipfs.libp2p.getMultiaddrs()[0]), id: db.address }),
    download: () => joined,
    watch: (arrived) => db.events.on('update', ({ payload }) => arrived(payload.value)),
    async close() {
      await orbitdb.stop()
      await ipfs.stop()
    },
  }
}
