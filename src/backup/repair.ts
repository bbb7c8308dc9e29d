import { hasCode } from '../base/errors.js'
import { ignore, type WaitOptions, Waits } from '../base/waiting.js'
import { cidToHash, type Hash } from '../codec/cid.js'
import type { Log } from '../log/log.js'
import { decodeManifest, type Manifest } from '../log/manifest.js'
import type { Catalog } from '../peer/catalog.js'
import { guarded } from '../storage/storage.js'
import type { Replica } from '../stores/replica.js'
import { Replication } from '../stores/replication.js'
import { storageOf } from './stores.js'

/** The check that follows reports what is still missing. */
const unlessNobodyHasIt = (error: unknown): undefined => {
  if (!(['TIMEOUT', 'OFFLINE', 'NOT_HOSTED', 'LIMIT_EXCEEDED'] as const).some((code) => hasCode(error, code)))
    throw error
}

export async function refillManifest(
  catalog: Catalog,
  cid: string,
  waiting: WaitOptions,
): Promise<Manifest | undefined> {
  const { reach, runtime } = catalog.context
  const wanted =
    reach &&
    new Waits(runtime).until<Uint8Array>(waiting, String, (resolve) => reach.hub.want(cidToHash(cid) as Hash, resolve))
  const bytes = await wanted?.catch(unlessNobodyHasIt)
  if (bytes) await guarded(() => storageOf(catalog, cid).create(cid, bytes))
  return bytes && decodeManifest(bytes)
}

/** Sets aside what is unsound, and syncs until peers have sent it again. */
export async function refill(
  catalog: Catalog,
  log: Log,
  replica: Replica | undefined,
  unsound: number[],
  waiting: WaitOptions,
): Promise<void> {
  await log.mend(unsound)
  await log.catchUp()
  if (!log.damage) return
  const replication = replica?.replication ?? new Replication(log, catalog.context.runtime, catalog.context.reach)
  if (!replica)
    replication.start({ joined: ignore, rejected: ignore, failed: ignore, changed: ignore, settle: async () => {} })
  // The first peer to answer may not be the one that has it.
  const whole = replication.until<void>(waiting, 'to refill', (resolve) =>
    log.observe({ grew: ignore, reset: (damage) => damage ?? resolve() }),
  )
  await whole.catch(unlessNobodyHasIt).finally(() => (replica ? undefined : replication.stop(0)))
}
