// A server to bundle. It counts its runs, in memory or in the directory given, and syncs the count through a relay.
import { basename } from 'node:path'
import { PlaitDB } from 'plaitdb'
import { createRelay } from 'plaitdb/relay'

const binaries = () => process.report.getReport().sharedObjects.filter((path) => path.endsWith('.node'))

async function main(directory) {
  const atStart = binaries().map((path) => basename(path))
  const peer = await PlaitDB.createInstance(directory ? { directory } : { storage: 'memory' })
  const relay = await createRelay({ storage: 'memory', port: 0 })
  await peer.connect(relay.url)
  const runs = await peer.counter('runs')
  await runs.inc()
  await runs.synced()
  const other = await PlaitDB.createInstance({ storage: 'memory', peers: [relay.url] })
  const copy = await other.open(runs.address)
  await copy.synced()
  const count = copy.value
  await Promise.all([peer.stop(), other.stop()])
  await relay.close()
  return { count, atStart, hasSodium: binaries().some((path) => path.includes('sodium')) }
}

main(process.argv[2]).then(
  (result) => console.log(JSON.stringify(result)),
  ({ code, message }) => console.log(JSON.stringify({ code, message })),
)
