import { join } from 'node:path'
import PouchDB from 'pouchdb'
import find from 'pouchdb-find'

PouchDB.plugin(find)

export async function openDocuments(directory) {
  const db = new PouchDB(join(directory, 'bench'))
  return {
    insert: (docs) => db.bulkDocs(docs),
    index: (field) => db.createIndex({ index: { fields: [field] } }),
    async find(selector, { sort, limit = 1e9 } = {}) {
      const { docs, warning } = await db.find({ selector, sort: sort && [sort], limit })
      return { docs, isIndexed: async () => warning === undefined }
    },
    close: () => db.close(),
  }
}
