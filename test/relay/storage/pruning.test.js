import { expect, test } from 'vitest'
import { confirmed, SECRET } from '../../support/pruning.js'
import { query, withPostgres } from '../../support/storage/postgres.js'
import { startPeer, startRelay, until } from '../../support/world.js'

/** The tables of which some row has the text in a column of bytes. */
async function tablesWith(url, text) {
  const rowsOf = async (sql) => query(url, sql)
  const columns = await rowsOf(`select table_schema, table_name, column_name from information_schema.columns
    where data_type = 'bytea' and table_schema not in ('pg_catalog', 'information_schema')`)
  const found = []
  for (const { table_schema, table_name, column_name } of columns) {
    const rows = await rowsOf(
      `select 1 from "${table_schema}"."${table_name}" where position('${text}'::bytea in "${column_name}") > 0`,
    )
    if (rows.length > 0) found.push(table_name)
  }
  return found
}

withPostgres('PostgreSQL', (postgres) => {
  test('an erased value leaves its tables, and each relay of the cluster serves the rest', async () => {
    const url = await postgres.newDatabase()
    const relays = [
      await startRelay({ postgres: url, pruneAfterMs: 0 }),
      await startRelay({ postgres: url, pruneAfterMs: 0 }),
    ]
    const [writer, reader] = await Promise.all(
      relays.map((relay) => startPeer({ peers: [relay.url], pruneAfterMs: 0 })),
    )
    const store = await writer.keyvalue('data')
    for (let round = 0; round < 30; round++) {
      await store.put(round % 3, round % 3 === 0 ? SECRET : round)
      await store.synced()
    }
    const copy = await reader.open(store.address)
    await copy.synced()
    expect(await tablesWith(url, SECRET)).not.toEqual([])
    await store.erase(0)
    await store.compact()
    await store.put('after', 1)
    await until(() => copy.get('after'))
    await confirmed(store, 3)
    expect(await tablesWith(url, SECRET)).toEqual([])
    for (const relay of relays) {
      const fresh = await (await startPeer({ peers: [relay.url] })).open(store.address)
      await fresh.synced()
      expect([fresh.all, copy.all]).toEqual([store.all, { 1: 28, 2: 29, after: 1 }])
    }
  })

  test('a relay that starts later prunes what a stopped one has left', async () => {
    const url = await postgres.newDatabase()
    const first = await startRelay({ postgres: url })
    const peer = await startPeer({ peers: [first.url] })
    const store = await peer.keyvalue('data')
    await store.put('gone', SECRET)
    await store.synced()
    await store.erase('gone')
    await store.synced()
    await Promise.all([peer.stop(), first.close()])
    expect(await tablesWith(url, SECRET)).not.toEqual([])
    await startRelay({ postgres: url, pruneAfterMs: 0 })
    await until(async () => (await tablesWith(url, SECRET)).length === 0)
  })
})
