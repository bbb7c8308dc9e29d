// What a page measures on a large collection. Each step gives its figure, the answer to its query, and a count.
import { Database } from '../../../dist/database/index.js'
import { PlaitDB } from '../../../dist/index.js'

async function open({ id, url }, options) {
  const peer = await PlaitDB.createInstance({ peers: url ? [url] : [] })
  const db = await Database.init(id, peer, options)
  if (url) await db.synced({ timeout: Infinity })
  return { peer, users: await db.initCollection('users', { indexes: ['name', 'age'] }) }
}

const sortedPage = (users) => users.find({}, null, { sort: { name: 1 }, limit: 20 })

async function close({ peer, users }) {
  const count = await users.count({})
  await peer.stop()
  return count
}

/** The longest gap of a timer, which no task can exceed. A `longtask` observer would give no figure below 50 ms. */
async function withLongestTask(work) {
  let [ms, last, onTick] = [0, performance.now()]
  const timer = setInterval(() => {
    ms = Math.max(ms, performance.now() - last)
    last = performance.now()
    onTick?.()
  }, 1)
  const result = await work()
  await new Promise((resolve) => {
    onTick = resolve
  })
  clearInterval(timer)
  return { ...result, ms }
}

/** It watches until the peer has stopped, so that work which is put off counts. */
export const sync = (address) =>
  withLongestTask(async () => {
    const opened = await open(address)
    return { docs: await sortedPage(opened.users), count: await close(opened) }
  })

export async function firstPage(id, options) {
  const start = performance.now()
  const opened = await open({ id }, options)
  const docs = await sortedPage(opened.users)
  return { ms: performance.now() - start, docs, count: await close(opened) }
}

export async function buildIndex(id, note) {
  const opened = await open({ id })
  const { users } = opened
  const result = await withLongestTask(async () => {
    await users.createIndex('note')
    return { docs: await users.find({ note }) }
  })
  if ((await users.explain({ note })).index !== 'note') throw new Error('The query did not use the new index')
  return { ...result, count: await close(opened) }
}
