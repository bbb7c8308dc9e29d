import { RELAY } from '../../base/limits.js'
import { plainBytes } from '../../codec/bytes.js'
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
const SIZE = {
  name: 'storeSize',
  text: `
    SELECT bytes + octet_length(manifest) + ${RELAY.storeRowBytes} + (
      SELECT coalesce(sum(bytes), 0) FROM plaitdb_logs
      WHERE log = 'files-' || $1 OR log > 'file-' || $1 AND log < 'file-' || $1 || '.'
    ) AS bytes FROM plaitdb_logs WHERE log = $1 AND manifest IS NOT NULL`,
}
/** Every root starts with a b, so the index passes over the metadata. */
const PAGE = {
  name: 'storePage',
  text: `
    SELECT log, manifest FROM plaitdb_logs
    WHERE log > $1 AND log LIKE 'b%' AND log NOT LIKE '%-%' AND manifest IS NOT NULL ORDER BY log LIMIT $2`,
}
const HAS_TENANTS = {
  name: 'hasStoreTenants',
  text: "SELECT FROM to_regclass('plaitdb_tenant_stores') found WHERE found IS NOT NULL",
}
const TENANTS = { name: 'storeTenants', text: 'SELECT log, tenant FROM plaitdb_tenant_stores WHERE log = ANY ($1)' }
const REMOVED = {
  name: 'removedRoots',
  text: `
    SELECT split_part(log, '-', 2) AS root, count(*) OVER () AS total FROM plaitdb_logs
    WHERE log LIKE 'removed-%' AND manifest IS NOT NULL ORDER BY log LIMIT $1`,
}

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

  async sizeOf(log: CidText): Promise<number> {
    return Number((await this.#database.query<{ bytes: string }>(SIZE, [log]))[0]?.bytes ?? 0)
  }

  async page(
    after: string,
    count: number,
  ): Promise<{ log: CidText; manifest: Uint8Array; tenant: string | undefined }[]> {
    const database = this.#database
    const rows = await database.query<{ log: CidText; manifest: Buffer }>(PAGE, [after, count])
    const hasTenants = (await database.query(HAS_TENANTS)).length > 0
    const logs = rows.map(({ log }) => log)
    const records = hasTenants ? await database.query<{ log: CidText; tenant: string }>(TENANTS, [logs]) : []
    const tenants = new Map(records.map(({ log, tenant }) => [log, tenant]))
    return rows.map(({ log, manifest }) => ({ log, manifest: plainBytes(manifest), tenant: tenants.get(log) }))
  }

  async removed(count: number): Promise<{ count: number; roots: string[] }> {
    const rows = await this.#database.query<{ root: string; total: string }>(REMOVED, [count])
    return { count: Number(rows[0]?.total ?? 0), roots: rows.map(({ root }) => root) }
  }
}
