import { Database } from '../../../dist/database/index.js'
import { PlaitDB } from '../../../dist/index.js'

export async function open(directory, address) {
  const peer = await PlaitDB.createInstance({ directory, peers: address ? [address.url] : [] })
  const store = await peer.keyvalue(address?.id ?? 'bench')
  return {
    put: (key, value) => store.put(key, value),
    batch: (records) => store.putAll(Object.fromEntries(records)),
    get: (key) => store.get(key),
    serve: async () => ({ url: (await peer.listen()).url, id: store.id }),
    download: () => store.synced({ timeout: Infinity }),
    watch: (arrived) => store.events.on('change', (_, [{ value }]) => arrived(value)),
    close: () => peer.stop(),
  }
}

export async function openDocuments(directory) {
  const peer = await PlaitDB.createInstance({ directory })
  const collection = await (await Database.init('bench', peer)).initCollection('users')
  return {
    collection,
    insert: (docs) => collection.insert(docs),
    index: (field) => collection.createIndex(field),
    async find(filter, { sort, limit } = {}) {
      const options = { sort: sort && { [sort]: 1 }, limit }
      const isIndexed = async () => (await collection.explain(filter, options)).index !== null
      return { docs: await collection.find(filter, null, options), isIndexed }
    },
    close: () => peer.stop(),
  }
}
