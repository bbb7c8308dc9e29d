import { once } from 'node:events'
import { join } from 'node:path'
import PouchDB from 'pouchdb'
import find from 'pouchdb-find'
import { INDEXES } from '../workload.js'

PouchDB.plugin(find)

export async function open(directory, address) {
  const Local = PouchDB.defaults({ prefix: `${directory}/` })
  const db = new Local('bench')
  return {
    put: (_id, value) => db.put({ _id, ...value }),
    batch: (records) => db.bulkDocs(records.map(([_id, value]) => ({ _id, ...value }))),
    get: (key) => db.get(key).then(({ _id, _rev, ...value }) => value),
    download: () => db.replicate.from(address.url, { batch_size: 1000 }),
    close: () => db.close(),
    /** Also for a browser. */
    async serve() {
      const [{ default: express }, { default: routes }] = [await import('express'), await import('express-pouchdb')]
      const app = express().use((request, response, next) => {
        response.set({
          'access-control-allow-origin': request.headers.origin ?? '*',
          'access-control-allow-credentials': 'true',
          'access-control-allow-headers': 'content-type',
          'access-control-allow-methods': 'GET, PUT, POST',
          'access-control-max-age': '600',
        })
        return request.method === 'OPTIONS' ? response.end() : next()
      })
      const server = app.use(routes(Local, { mode: 'minimumForPouchDB' })).listen(0, '127.0.0.1')
      await once(server, 'listening')
      const url = `http://127.0.0.1:${server.address().port}/bench`
      await fetch(url, { method: 'PUT', headers: { origin: url } })
      return { url }
    },
  }
}

export async function openDocuments(directory) {
  const db = new PouchDB(join(directory, 'bench'))
  /** PouchDB's writes leave its indexes behind. Declaring one also brings it up to date. */
  const updateIndexes = () => Promise.all(INDEXES.map((field) => db.createIndex({ index: { fields: [field] } })))
  await updateIndexes()
  return {
    updateIndexes,
    insert: (docs) => db.bulkDocs(docs),
    insertOne: (doc) => db.put(doc),
    /** Each index has a design document. */
    count: async () => (await db.info()).doc_count - INDEXES.length,
    async find(selector, { sort, limit = 1e9 } = {}) {
      const { docs, warning } = await db.find({ selector, sort: sort && [sort], limit })
      return { docs, isIndexed: async () => warning === undefined }
    },
    close: () => db.close(),
  }
}
