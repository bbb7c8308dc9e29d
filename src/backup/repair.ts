import { cancelAll, ignore, type WaitOptions } from '../base/async/waiting.js'
import { hasCode } from '../base/errors.js'
import type { Log } from '../log/log.js'
import type { Findings } from '../log/recovery/damage.js'
import type { PeerLogs } from '../peer/peer-logs.js'
import type { Replica } from '../stores/replica.js'
import { Replication } from '../stores/replication.js'
import { rewrite } from './rewrite.js'
import { findStranded, obstacleTo } from './stranded.js'

const NO_ANSWER = ['TIMEOUT', 'OFFLINE', 'UNAUTHORIZED', 'NOT_HOSTED', 'LIMIT_EXCEEDED'] as const

/** Ignores the errors which mean that no peer supplied the data. `verify` checks again, and reports what is missing. */
export function unlessNobodyHasIt(error: unknown): undefined {
  if (!NO_ANSWER.some((code) => hasCode(error, code))) throw error
}

export interface RepairJob {
  logs: PeerLogs
  waiting: WaitOptions
  /** As in `VerifyOptions`. If unset, the repair rewrites only when it is sure that nobody has the lost entries. */
  rewrite: boolean | undefined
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
  const { runtime, networkHandle, identity } = job.logs.context
  await log.scrubAll(findings)
  await log.catchUp()
  if (!log.damage) return { rewritten: 0 }
  const replication = replica?.replication ?? new Replication(log, runtime, networkHandle)
  if (!replica)
    replication.start({ joined: ignore, rejected: ignore, failed: ignore, changed: ignore, settle: async () => {} })
  try {
    const { end, damageState } = log.state
    const scanned = job.rewrite === false ? undefined : await findStranded(log)
    const isSure = await awaitRefill(replication, job, scanned?.isDiskWhole === true)
    // Entries that arrived have queued a reattach. The log runs its tasks in order, so this waits for it.
    await log.catchUp()
    if (!log.damage || !scanned) return { rewritten: 0 }
    // The scan reads the whole log, so it is repeated only if the log has changed during the wait.
    const isUnchanged = log.state.end === end && log.state.damageState === damageState
    const stranded = isUnchanged ? scanned : await findStranded(log)
    const identities = replica?.membership.identities ?? [identity]
    const obstacle = obstacleTo(stranded, log, identities)
    if (obstacle) return { rewritten: 0, obstacle }
    // If the originals ever reached a peer and come back from there, they would count beside their copies.
    if (!job.rewrite && !isSure) return { rewritten: 0, obstacle: NOT_SURE }
    const rewritten = await rewrite(log, stranded.entries, identities, runtime, job.logs.keyringOf(log))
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
  const { log } = replication
  const waiting = replication.until<boolean>(job.waiting, 'to refill', (resolve) => {
    const check = (): void => {
      if (!log.damage) resolve(false)
      else if (mayBeSure && job.logs.isConnected && hasHeardAll(replication)) resolve(true)
    }
    check()
    return cancelAll(log.observe({ reset: check }), replication.changed.watch(check))
  })
  return (await waiting.catch(unlessNobodyHasIt)) === true
}

function hasHeardAll({ replicator }: Replication): boolean {
  return (
    !!replicator?.some(({ caughtUp }) => caughtUp) &&
    !replicator.some(({ phase, caughtUp }) => phase !== 'paused' && !caughtUp)
  )
}
