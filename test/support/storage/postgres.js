import pg from 'pg'
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest'
import { programs, startPostgres } from '../../../scripts/postgres/server.js'
import { POSTGRES } from '../../../src/storage/limits.ts'
import { PostgresStorage } from '../../../src/storage/postgres/storage.ts'
import { ask } from '../network/relays.js'
import { until } from '../world.js'

export { freePort, query } from '../../../scripts/postgres/server.js'

/** A suite with a server of its own. Without PostgreSQL it is skipped, unless `REQUIRE_POSTGRES` is set, as it is in CI. */
export function withPostgres(name, define) {
  const postgres = {}
  if (!programs) {
    if (process.env.REQUIRE_POSTGRES) throw new Error('No PostgreSQL is installed, and REQUIRE_POSTGRES is set')
    console.warn(`Skipped for want of PostgreSQL: ${name}. Install it, or give the folder of initdb in POSTGRES_BIN.`)
    return describe.skip(name, () => define(postgres))
  }
  return describe(name, () => {
    beforeAll(async () => void Object.assign(postgres, await startPostgres()))
    afterAll(() => postgres.remove?.())
    define(postgres)
  })
}

/** A further server, for one test. */
export async function startServer(options) {
  const server = await startPostgres(options)
  onTestFinished(() => server.remove())
  return server
}

export async function openStorage(url) {
  const storage = await PostgresStorage.open(url)
  onTestFinished(() => storage.close())
  return storage
}

export const appendOne = (storage, log, after = 0) =>
  storage.append(log, { after, records: [{ end: after + 1, bytes: Uint8Array.of(1) }], index: [] })

/** Changes limits for one test. */
export function limitPostgres(limits) {
  const before = { ...POSTGRES }
  Object.assign(POSTGRES, limits)
  onTestFinished(() => void Object.assign(POSTGRES, before))
}

export const healthOf = async (relay) => (await ask(`${relay.url}/healthz`)).status

export const untilHealth = (relay, status) =>
  until(async () => (await healthOf(relay)) === status, { subject: `/healthz to say ${status}` })

/** A connection that lasts for the test. */
export async function openSession(url) {
  const client = new pg.Client(url).on('error', () => {})
  await client.connect()
  onTestFinished(() => client.end())
  return client
}
