// The directories that the cases copy and damage, and the truth about what they hold.
import { cpSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PlaitDB } from '../../dist/index.js'
import { PeerLogs } from '../../dist/peer/peer-logs.js'
import { createRelay } from '../../dist/relay/index.js'
import { seeded } from '../support/random.js'

const keyed = (options) => ({
  open: (peer, name) => peer.keyvalue(name, options),
  write: (store, text) => store.put(text.slice(0, 20), text),
  read: (store) => Object.values(store.all),
})

const listed = {
  open: (peer, name) => peer.eventlog(name),
  write: (store, text) => store.add(text),
  read: (store) =>
    store
      .iterator({ limit: -1 })
      .collect()
      .map(({ payload }) => payload.value),
}

/** Each write is a text of its own, so a write that is lost, changed or counted twice shows in what `read` gives. */
export const STORES = {
  settings: keyed(),
  secrets: keyed({ private: true }),
  events: listed,
  late: listed,
  documents: {
    open: (peer, name) => peer.docs(name),
    write: (store, text) => store.put({ _id: text.slice(0, 20), text }),
    read: (store) => store.query(() => true).map(({ text }) => text),
  },
  counter: {
    open: (peer, name) => peer.counter(name),
    write: (store) => store.inc(),
    read: (store) => Array.from({ length: store.value }, (_, index) => `counter ${index}`),
  },
}

/**
 * Makes `peer-STAGE` and `relay-STAGE` in `root`. The stages `killed` and `stopped` hold all of `truth.json`, and the
 * others are their older copies. A copy of a directory whose process is idle is what a kill would leave.
 */
export async function buildTemplates(root) {
  const random = seeded(1)
  const writes = Object.fromEntries(Object.keys(STORES).map((name) => [name, []]))
  const addresses = {}
  const manifests = {}
  let relay
  let peer
  const start = async () => {
    relay = await createRelay({ directory: join(root, 'relay-stopped'), port: 0 })
    peer = await PlaitDB.createInstance({ directory: join(root, 'peer-stopped') })
  }
  const stop = () => peer.stop().then(() => relay.close())
  const keep = (stage) => {
    for (const role of ['peer', 'relay']) {
      cpSync(join(root, `${role}-stopped`), join(root, `${role}-${stage}`), { recursive: true })
    }
  }
  const noteManifest = async ({ address: { root } }) => {
    manifests[root] = [...(await new PeerLogs(peer).manifestOf(root)).bytes]
  }
  const write = async (name, count, bytes = 0) => {
    const store = await STORES[name].open(peer, name)
    addresses[name] = String(store.address)
    await noteManifest(store)
    for (let left = count; left > 0; left--) {
      const text = `${name} ${writes[name].length}${Buffer.from(random.bytes(bytes)).toString('base64')}`
      await STORES[name].write(store, text)
      writes[name].push(text)
    }
    return store
  }
  const sync = async () => {
    await peer.connect(relay.url)
    for (const name of Object.keys(addresses)) await (await write(name, 0)).synced()
    await peer.hangUp(relay.url)
  }
  /** As the command imports a file. */
  const importInto = async (name, work) => {
    const store = await write(name, 0)
    await new PeerLogs(peer).withRollback(store.address.root, () => work(store).finally(() => store.close()))
  }

  await start()
  await (await write('settings', 135, 30)).saveSnapshot()
  await (await write('secrets', 8, 200)).saveSnapshot()
  await (await write('counter', 20)).saveSnapshot()
  await write('events', 3, 12_000)
  await write('documents', 10, 600)
  const dropped = await peer.keyvalue('dropped')
  await noteManifest(dropped)
  await dropped.put('large', random.bytes(9000))
  await peer.connect(relay.url)
  await dropped.synced()
  await sync()
  await stop()
  keep('older')

  await start()
  await write('late', 2)
  await sync()
  await (await peer.keyvalue('dropped')).drop()
  await relay.remove(dropped.address)
  const mistake = new Error('A bad row')
  await importInto('documents', async (store) => {
    for (let row = 0; row < 6; row++) await STORES.documents.write(store, `undone ${row}`)
    keep('importing')
    throw mistake
  }).catch((error) => error === mistake || Promise.reject(error))
  for (const name of Object.keys(STORES)) await write(name, 2)
  await sync()
  keep('running')
  await write('events', 1, 12_000)
  // The log passes the end that the undone import had reached.
  await write('documents', 5)
  await (await write('counter', 5)).saveSnapshot()
  await write('secrets', 2)
  await importInto('late', () => write('late', 3))
  await sync()
  keep('killed')
  const truth = { writes, addresses, manifests, dropped: String(dropped.address) }
  await stop()
  writeFileSync(join(root, 'truth.json'), JSON.stringify(truth))
}
