import { Database } from '../../../dist/node/database.js'
import { filesOf } from '../../../dist/node/files.js'
import { Identity, PlaitDB } from '../../../dist/node/index.js'
import { INDEXES } from '../workload.js'

const OPTIONS = { private: { private: true }, anyone: { write: ['*'] } }

const TYPES = {
  keyvalue: (store) => ({
    put: (key, value) => store.put(key, value),
    batch: (records) => store.putAll(Object.fromEntries(records)),
    get: (key) => store.get(key),
  }),
  eventlog(store) {
    let all
    return {
      put: (_, value) => store.add(value),
      get(key) {
        all ??= store.iterator({ limit: -1 }).collect()
        return all[key.slice(1)].payload.value
      },
      readOne: () => store.iterator().collect()[0].payload.value,
    }
  },
  async database(store) {
    const users = await store.initCollection('users')
    return {
      put: (_id, value) => users.insertOne({ _id, ...value }),
      get: (key) => users.findById(key).then(({ _id, ...value }) => value),
    }
  },
}

const peerCalls = (peer, store) => ({
  peer,
  async serve() {
    const identity = store.private ? await peer.identity.export() : undefined
    return { url: (await peer.listen()).url, id: store.id, identity }
  },
  async meet(url) {
    await peer.connect(url)
    await store.synced({ timeout: Infinity })
    await peer.hangUp(url)
  },
  close: () => peer.stop(),
})

/** `variant` is another type of store, or one of `OPTIONS`. */
export async function open(directory, address, variant) {
  const type = variant in TYPES ? variant : 'keyvalue'
  const identity = address?.identity && (await Identity.import(address.identity))
  const peer = await PlaitDB.createInstance({ directory, identity, peers: address?.url ? [address.url] : [] })
  const store = await peer.open(address?.id ?? 'bench', { create: true, type, ...OPTIONS[variant] })
  // A device that has yet to sync would define the collection anew.
  const calls = address?.url && type === 'database' ? {} : await TYPES[type](store)
  return Object.assign(calls, {
    ...peerCalls(peer, store),
    store,
    async download() {
      await store.synced({ timeout: Infinity })
      Object.assign(calls, await TYPES[type](store))
    },
    watch: (arrived) => store.events.on('change', (_, [{ value }]) => arrived(value)),
  })
}

/** With an `address`, it syncs that database first. */
export async function openDocuments(directory, address, variant) {
  const pruneAfterMs = variant === 'pruning' ? 0 : undefined
  const peer = await PlaitDB.createInstance({ directory, pruneAfterMs, peers: address ? [address.url] : [] })
  const db = await Database.init(address?.id ?? 'bench', peer, OPTIONS[variant])
  if (address) await db.synced({ timeout: Infinity })
  const collection = await db.initCollection('users', { indexes: INDEXES })
  return {
    ...peerCalls(peer, db),
    db,
    collection,
    insert: (docs) => collection.insert(docs),
    insertOne: (doc) => collection.insertOne(doc),
    count: () => collection.count({}),
    async find(filter, { sort, limit } = {}) {
      const options = { sort: sort && { [sort]: 1 }, limit }
      const isIndexed = async () => (await collection.explain(filter, options)).index !== null
      return { docs: await collection.find(filter, null, options), isIndexed }
    },
  }
}

export async function openSearch(directory) {
  const peer = await PlaitDB.createInstance({ directory })
  const db = await Database.init('bench', peer)
  const issues = await db.initCollection('issues', { indexes: [{ fields: ['title', 'body'], text: true }] })
  return {
    insert: (docs) => issues.insert(docs),
    search: ({ ours }, limit) => issues.find({ $text: { $search: ours } }, null, { limit }),
    close: () => peer.stop(),
  }
}

/** A private store, on a device whose cache has room for any file. */
export async function openFiles(directory, address) {
  const identity = address && (await Identity.import(address.identity))
  const peers = address ? [address.url] : []
  const peer = await PlaitDB.createInstance({ directory, identity, peers, files: { cacheBytes: Infinity } })
  const store = await peer.keyvalue(address?.id ?? 'bench', address ? {} : OPTIONS.private)
  const files = filesOf(store)
  return {
    store,
    put: (chunks) => files.put(chunks),
    serve: async () => ({ id: store.id, identity: await peer.identity.export() }),
    connect: (url) => peer.connect(url).then(() => store.synced()),
    uploaded: () => files.uploaded(),
    async fetch(ref) {
      for await (const _ of files.stream(ref));
      if ((await files.status(ref)).localBytes !== ref.size) throw new Error('The file was not stored')
    },
    read: (ref) => files.stream(ref),
    close: () => peer.stop(),
  }
}
