import { RELAY } from '../../base/limits.js'
import { plainBytes } from '../../codec/bytes.js'
import type { CidText } from '../../codec/cid.js'
import type { PostgresDatabase } from './database.js'

type Usage = { tenant: string; stores: number; bytes: number }
type Share = [tenant: string, connections: number, messagesPerSecond: number]

/**
 * Made when the first tenant shows up, and no part of the layout's version: relays that know no tenants run beside
 * them. Shares are rewritten every second and are worth nothing after a crash, so they are not logged.
 */
const SCHEMA = `
  SELECT pg_advisory_xact_lock(hashtext('plaitdb'));
  CREATE TABLE IF NOT EXISTS plaitdb_tenant_stores (log text COLLATE "C" PRIMARY KEY, tenant text COLLATE "C" NOT NULL);
  CREATE INDEX IF NOT EXISTS plaitdb_tenant_stores_tenant ON plaitdb_tenant_stores (tenant);
  CREATE UNLOGGED TABLE IF NOT EXISTS plaitdb_tenant_shares (
    relay text PRIMARY KEY, shares json NOT NULL, expires timestamptz NOT NULL
  )`

/** The size of each store as in usage.ts, but by look-ups in the index, so that one tenant's count reads no other's rows. */
const SIZES = `
  SELECT tenant, store.bytes + octet_length(store.manifest) + ${RELAY.storeRowBytes} + (
    SELECT coalesce(sum(bytes), 0) FROM plaitdb_logs files
    WHERE files.log = 'files-' || log_of.log
      OR files.log > 'file-' || log_of.log AND files.log < 'file-' || log_of.log || '.'
  ) AS bytes
  FROM plaitdb_tenant_stores log_of JOIN plaitdb_logs store USING (log) WHERE store.manifest IS NOT NULL`

const TEXTS = {
  hasTenants: "SELECT FROM to_regclass('plaitdb_tenant_shares') found WHERE found IS NOT NULL",
  tenantOf: 'SELECT tenant FROM plaitdb_tenant_stores WHERE log = $1',
  // The update changes nothing. It makes the loser of a race wait for the winner's row, and return it.
  addTenant: `
    INSERT INTO plaitdb_tenant_stores AS kept VALUES ($1, $2)
    ON CONFLICT (log) DO UPDATE SET tenant = kept.tenant RETURNING tenant`,
  deleteTenant: 'DELETE FROM plaitdb_tenant_stores WHERE log = $1',
  tenantUsage: `
    SELECT name AS tenant, stores, bytes FROM unnest($1::text[]) WITH ORDINALITY wanted (name, place), LATERAL (
      SELECT count(*) AS stores, coalesce(sum(bytes), 0) AS bytes FROM (${SIZES} AND tenant = name) sizes
    ) totals ORDER BY place`,
  largestTenants: `
    SELECT tenant, count(*) AS stores, sum(bytes) AS bytes FROM (${SIZES}) sizes GROUP BY 1 ORDER BY 3 DESC, 1 LIMIT $1`,
  // The database's clock alone decides what has expired.
  exchangeShares: `
    WITH own AS (
      INSERT INTO plaitdb_tenant_shares VALUES ($1, $2, now() + interval '${RELAY.tenantShareLifeMs} milliseconds')
      ON CONFLICT (relay) DO UPDATE SET shares = excluded.shares, expires = excluded.expires
    ), expired AS (
      DELETE FROM plaitdb_tenant_shares WHERE relay IN (
        SELECT relay FROM plaitdb_tenant_shares WHERE relay <> $1 AND expires < now() - interval '1 hour'
        FOR UPDATE SKIP LOCKED
      )
    ) SELECT shares FROM plaitdb_tenant_shares WHERE relay <> $1 AND expires > now()`,
  notes: `
    SELECT (SELECT manifest FROM plaitdb_logs WHERE log = wanted.log)
    FROM unnest($1::text[]) WITH ORDINALITY wanted (log, place) ORDER BY place`,
}

/** Whose each store of a cluster is, and what the tenants use on all of its relays. */
export class PostgresTenants {
  readonly #database: PostgresDatabase
  #hasTables = false

  constructor(database: PostgresDatabase) {
    this.#database = database
  }

  async get(store: CidText): Promise<string | undefined> {
    return (await this.#findTables()) ? (await this.#query<Usage>('tenantOf', store))[0]?.tenant : undefined
  }

  async add(store: CidText, tenant: string): Promise<string> {
    await this.#makeTables()
    return (await this.#query<Usage>('addTenant', store, tenant))[0].tenant
  }

  async delete(store: CidText): Promise<void> {
    if (await this.#findTables()) await this.#query('deleteTenant', store)
  }

  /** In the order of `tenants`. */
  async usageOf(tenants: string[]): Promise<Usage[]> {
    await this.#makeTables()
    return this.#usage('tenantUsage', tenants)
  }

  async largest(count: number): Promise<Usage[]> {
    return (await this.#findTables()) ? this.#usage('largestTenants', count) : []
  }

  async exchange(relay: string, shares: Share[]): Promise<Share[]> {
    await this.#makeTables()
    const rows = await this.#query<{ shares: Share[] }>('exchangeShares', relay, JSON.stringify(shares))
    return rows.flatMap((row) => row.shares)
  }

  async notes(names: string[]): Promise<(Uint8Array | undefined)[]> {
    const rows = await this.#query<{ manifest: Buffer | null }>('notes', names)
    return rows.map(({ manifest }) => (manifest ? plainBytes(manifest) : undefined))
  }

  /** The driver gives each bigint as text. */
  async #usage(name: keyof typeof TEXTS, value: unknown): Promise<Usage[]> {
    const rows = await this.#query<Record<keyof Usage, string>>(name, value)
    return rows.map(({ tenant, stores, bytes }) => ({ tenant, stores: Number(stores), bytes: Number(bytes) }))
  }

  async #findTables(): Promise<boolean> {
    if (!this.#hasTables && (await this.#query('hasTenants')).length > 0) this.#hasTables = true
    return this.#hasTables
  }

  async #makeTables(): Promise<void> {
    if (await this.#findTables()) return
    await this.#database.transaction(async (client) => void (await client.query(SCHEMA)))
    this.#hasTables = true
  }

  #query<Row extends object>(name: keyof typeof TEXTS, ...values: unknown[]): Promise<Row[]> {
    return this.#database.query<Row>({ name, text: TEXTS[name] }, values)
  }
}
