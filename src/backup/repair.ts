import { ignore, PendingWaits, type WaitOptions } from '../base/async/waiting.js'
import { hasCode } from '../base/errors.js'
import { type CidText, cidToHash, type Hash } from '../codec/cid.js'
import { decodeManifest, type Manifest } from '../log/format/manifest.js'
import type { Log } from '../log/log.js'
import type { Findings } from '../log/recovery/damage.js'
import type { OpenStores } from '../peer/open-stores.js'
import { wrapStorageErrors } from '../storage/storage.js'
import type { Replica } from '../stores/replica.js'
import { Replication } from '../stores/replication.js'
import { rewrite } from './rewrite.js'
import { storageOf } from './store-logs.js'
import { findStranded, obstacleTo } from './stranded.js'

/** Ignores the errors which mean that no peer supplied the data. `verify` checks again, and reports what is missing. */
const unlessNobodyHasIt = (error: unknown): undefined => {
  if (
    !(['TIMEOUT', 'OFFLINE', 'UNAUTHORIZED', 'NOT_HOSTED', 'LIMIT_EXCEEDED'] as const).some((code) =>
      hasCode(error, code),
    )
  )
    throw error
}

export async function refillManifest(
  openStores: OpenStores,
  cid: CidText,
  waiting: WaitOptions,
): Promise<Manifest | undefined> {
  const { networkHandle, runtime } = openStores.context
  const wanted =
    networkHandle &&
    new PendingWaits(runtime).until<Uint8Array>(waiting, String, (resolve) =>
      networkHandle.syncManager.want(cidToHash(cid) as Hash, resolve),
    )
  const bytes = await wanted?.catch(unlessNobodyHasIt)
  if (bytes) await wrapStorageErrors(() => storageOf(openStores, cid).create(cid, bytes))
  return bytes && decodeManifest(bytes)
}

export interface RepairJob {
  openStores: OpenStores
  waiting: WaitOptions
  /** As in `VerifyOptions`. If unset, the repair rewrites only when it is sure that nobody has the lost entries. */
  rewrite: boolean | undefined
  /** Whether every peer that this device dials is connected. */
  isConnected(): boolean
}

export interface Repair {
  rewritten: number
  /** Why the stranded writes were left as they are. */
  obstacle?: string
}

/**
 * Quarantines what is damaged or invalid, and syncs until peers have sent it again. If none does, it may rewrite the
 * stranded entries.
 */
export async function repair(
  log: Log,
  replica: Replica | undefined,
  findings: Findings,
  job: RepairJob,
): Promise<Repair> {
  const { runtime, networkHandle, identity } = job.openStores.context
  await log.scrubAll(findings)
  await log.catchUp()
  if (!log.damage) return { rewritten: 0 }
  const replication = replica?.replication ?? new Replication(log, runtime, networkHandle)
  if (!replica)
    replication.start({ joined: ignore, rejected: ignore, failed: ignore, changed: ignore, settle: async () => {} })
  try {
    const mayBeSure = job.rewrite !== false && (await findStranded(log)).isDiskWhole
    const isSure = await awaitRefill(replication, job, mayBeSure)
    // Entries that arrived have queued a reattach. The log runs its tasks in order, so this waits for it.
    await log.catchUp()
    if (!log.damage || job.rewrite === false) return { rewritten: 0 }
    const stranded = await findStranded(log)
    const identities = replica?.membership.identities ?? [identity]
    const obstacle = obstacleTo(
      stranded,
      log,
      identities.map(({ signer }) => signer.publicKey),
    )
    if (obstacle) return { rewritten: 0, obstacle }
    // If the originals ever reached a peer and come back from there, they would count beside their copies.
    if (!job.rewrite && !isSure) return { rewritten: 0, obstacle: NOT_SURE }
    const rewritten = await rewrite(log, stranded.entries, identities, runtime)
    if (replication.status !== 'offline')
      await replication
        .synced(
          job.waiting,
          async () => {},
          async () => true,
        )
        .catch(unlessNobodyHasIt)
    return { rewritten }
  } catch (error) {
    if (hasCode(error, 'ACCESS_DENIED')) return { rewritten: 0, obstacle: error.message }
    throw error
  } finally {
    if (!replica) await replication.stop(0)
  }
}

const NOT_SURE = 'A peer or a backup may have what is missing. If none has, repair with `rewrite`'

/**
 * Waits for peers to refill the log, and resolves to whether it is sure that none can. That takes `mayBeSure` and an
 * answer from every peer, since the first to answer may not be the one that has the entries.
 */
async function awaitRefill(replication: Replication, job: RepairJob, mayBeSure: boolean): Promise<boolean> {
  const { log, watchers } = replication
  const waiting = replication.until<boolean>(job.waiting, 'to refill', (resolve) => {
    const check = (): void => {
      if (!log.damage) resolve(false)
      else if (mayBeSure && job.isConnected() && hasHeardAll(replication)) resolve(true)
    }
    const stopObserving = log.observe({ onAppend: ignore, reset: check })
    watchers.add(check)
    check()
    return () => {
      stopObserving()
      watchers.delete(check)
    }
  })
  return (await waiting.catch(unlessNobodyHasIt)) === true
}

function hasHeardAll({ replicator }: Replication): boolean {
  return (
    !!replicator?.some(({ caughtUp }) => caughtUp) &&
    !replicator.some(({ phase, caughtUp }) => phase !== 'paused' && !caughtUp)
  )
}
