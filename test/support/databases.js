import { systemRuntime } from '../../src/base/runtime.ts'
import { Database } from '../../src/database/index.ts'
import { ANYONE, converged, startPeer } from './world.js'

export async function startDatabase(options, peerOptions) {
  return Database.init('shop', await startPeer(peerOptions), options)
}

export async function startCollection(docs = [], options = undefined) {
  const collection = await (await startDatabase()).initCollection('users', options)
  await collection.insert(docs)
  return collection
}

/**
 * Two devices with one database and its collection `items`, which are apart except during `sync()`.
 * Their clock ticks each time it is read, so of two edits the one that is made later is the later.
 */
export async function twoDevices({ docs = [], collection = () => undefined, database = () => undefined } = {}) {
  let time = Date.now()
  const runtime = { ...systemRuntime, now: () => ++time }
  const peers = [await startPeer({ runtime }), await startPeer({ runtime })]
  const dbs = []
  const items = []
  for (const [index, peer] of peers.entries()) {
    dbs.push(await Database.init('shop', peer, { ...ANYONE, ...database(index) }))
    items.push(await dbs[index].initCollection('items', collection(index)))
  }
  const { url } = await peers[0].listen()
  const sync = async () => {
    await peers[1].connect(url)
    await converged(...dbs)
    await peers[1].hangUp(url)
  }
  if (docs.length > 0) {
    await items[0].insert(docs)
    await sync()
  }
  return { peers, dbs, first: items[0], second: items[1], sync }
}

/** Every list that a live query has given. */
export function watch(collection, filter, options) {
  const lists = []
  lists.stop = collection.subscribe(filter, (docs) => lists.push(docs), options)
  return lists
}

export const idsOf = (docs) => docs.map(({ _id }) => _id)

/** The documents of each page. `between` runs after each. */
export async function allPages(collection, filter, options, between) {
  const pages = []
  for (let after; after !== null; await between?.()) {
    const { docs, next } = await collection.page(filter, { ...options, after })
    pages.push(docs)
    after = next
  }
  return pages
}

export async function gather(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}
