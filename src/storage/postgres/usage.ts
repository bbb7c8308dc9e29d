import { RELAY } from '../../base/limits.js'
import type { CidText } from '../../codec/cid.js'
import type { PostgresDatabase } from './database.js'
import { PostgresTenants } from './tenants.js'

/** Metadata rows have a hyphen in their name (see `metadataKey`). Of those, a store's files and their list count. */
const STORES = `
  SELECT log, bytes + octet_length(manifest) + ${RELAY.storeRowBytes} + coalesce(file_bytes, 0) AS bytes
  FROM plaitdb_logs LEFT JOIN (
    SELECT split_part(log, '-', 2) AS store, sum(bytes) AS file_bytes FROM plaitdb_logs WHERE log LIKE 'file%' GROUP BY 1
  ) files ON store = log
  WHERE manifest IS NOT NULL AND log NOT LIKE '%-%'`

const TOTALS = {
  name: 'totals',
  text: `SELECT count(*) AS stores, coalesce(sum(bytes), 0) AS bytes FROM (${STORES}) stores`,
}
const LARGEST = { name: 'largest', text: `${STORES} ORDER BY 2 DESC, 1 LIMIT $1` }

/** Adds up the stores of a cluster. The driver gives each bigint as text. */
export class PostgresUsage {
  readonly tenants: PostgresTenants
  readonly #database: PostgresDatabase

  constructor(database: PostgresDatabase) {
    this.#database = database
    this.tenants = new PostgresTenants(database)
  }

  async totals(): Promise<{ stores: number; bytes: number }> {
    const [{ stores, bytes }] = await this.#database.query<{ stores: string; bytes: string }>(TOTALS)
    return { stores: Number(stores), bytes: Number(bytes) }
  }

  async largest(count: number): Promise<[log: CidText, bytes: number][]> {
    const rows = await this.#database.query<{ log: CidText; bytes: string }>(LARGEST, [count])
    return rows.map(({ log, bytes }) => [log, Number(bytes)])
  }
}
