import { afterAll, beforeAll, describe } from 'vitest'
import { programs, startPostgres } from '../../../scripts/postgres/server.js'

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
