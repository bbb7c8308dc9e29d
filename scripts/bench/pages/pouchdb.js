import PouchDB from 'pouchdb/dist/pouchdb.js'

export async function open(source) {
  const db = new PouchDB('bench')
  await (source ? db.replicate.from(source.url, { batch_size: 1000 }) : db.info())
  return {
    put: (_id, value) => db.put({ _id, ...value }),
    batch: (records) => db.bulkDocs(records.map(([_id, value]) => ({ _id, ...value }))),
    get: (key) => db.get(key),
    async all() {
      const { rows } = await db.allDocs({ include_docs: true })
      return Object.fromEntries(rows.map(({ doc: { _id, _rev, ...value } }) => [_id, value]))
    },
  }
}
