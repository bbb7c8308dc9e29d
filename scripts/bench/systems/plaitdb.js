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
