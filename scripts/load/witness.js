import { PlaitDB } from '../../dist/index.js'
import { recordOf } from '../bench/workload.js'
import { percentiles } from './figures.js'

/** Two real peers, which show whether a relay still serves. With `writes` false they only ask it. */
export async function startWitness(url, writes = true) {
  const peers = await Promise.all([0, 1].map(() => PlaitDB.createInstance({ storage: 'memory', peers: [url] })))
  const store = await peers[0].keyvalue('witness')
  const copy = await peers[1].open(store.address)
  await Promise.all([store.synced(), copy.synced()])
  const faults = []
  for (const { events } of peers)
    events.on('error', (error) => faults.push(error)).on('disconnect', ({ error }) => faults.push(error))
  const latencies = []
  let isOver = false
  const watch = async () => {
    for (let at = 0; !isOver; at++) {
      const start = performance.now()
      const arrived = writes ? new Promise((resolve) => copy.events.once('replicated', resolve)) : copy.synced()
      await Promise.all([arrived, writes && store.put('key', recordOf(at))])
      latencies.push(performance.now() - start)
      await new Promise((resolve) => setTimeout(resolve, 20))
    }
  }
  const watching = watch()
  return async () => {
    isOver = true
    await watching
    if (faults.length > 0) throw faults[0]
    await Promise.all(peers.map((peer) => peer.stop()))
    return percentiles(latencies)
  }
}
