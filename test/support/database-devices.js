import { expect } from 'vitest'
import { Database } from '../../src/database/index.ts'
import { runScript } from './processes.js'
import { docsOf, INDEXED, SMALL } from './shop.js'
import { record, startPeer } from './world.js'

/** Starts a peer and opens its collection. `errors` has what the peer reports, and `progress` each step of a build. */
export async function openShop(peerOptions, options = {}, collection = INDEXED) {
  const peer = await startPeer(peerOptions)
  const [errors, progress] = [record(peer.events, 'error'), []]
  const db = await Database.init('shop', peer, { onBuildProgress: (step) => progress.push(step), ...options })
  const codes = () => errors.map(([{ code }]) => code)
  return { peer, db, errors, codes, progress, items: await db.initCollection('items', collection) }
}

/** Reads every document, and every row of both indexes. */
export async function expectWhole(items, count) {
  const docs = docsOf(count)
  expect(await items.find()).toEqual(docs)
  for (let n = 0; n < 10; n++) expect(await items.find({ n })).toEqual(docs.filter((doc) => doc.n === n))
  expect(await items.find({ name: { $gte: '' } }, null, { sort: { name: 1 } })).toEqual(
    docs.toSorted((left, right) => (left.name < right.name ? -1 : 1)),
  )
  expect(await items.findById(count - 1)).toEqual(docs.at(-1))
  expect(await items.explain({ n: 3 })).toMatchObject({ index: 'n', returned: count / 10 })
}

/** Runs a script that has `Database` in scope, under small limits. */
export function runDatabaseScript(body, input) {
  const built = (path) => new URL(`../../dist/${path}`, import.meta.url)
  const start = `
    import { DATABASE } from '${built('base/limits.js')}'
    import { Database } from '${built('database/index.js')}'
    Object.assign(DATABASE, ${JSON.stringify(SMALL)})`
  return runScript(`${start}\n${body}`, input)
}
