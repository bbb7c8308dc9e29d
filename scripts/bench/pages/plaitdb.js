import { PlaitDB } from '../../../dist/index.js'

export async function open(source) {
  const peer = await PlaitDB.createInstance({ peers: source ? [source.url] : [] })
  const store = await peer.keyvalue(source?.id ?? 'bench')
  if (source) await store.synced()
  return {
    put: (key, value) => store.put(key, value),
    batch: (records) => store.putAll(Object.fromEntries(records)),
    get: (key) => store.get(key),
    all: () => store.all,
  }
}
