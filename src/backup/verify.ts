import { checkWaitOptions, type WaitOptions } from '../base/async/waiting.js'
import { sizeOf, without } from '../base/containers/ranges.js'
import { TRANSFER } from '../base/limits.js'
import { checkFlag, checkFunction, checkKnownOptions, invalidArgument } from '../base/options/arguments.js'
import type { CidText } from '../codec/cid.js'
import { type Address, addressOf } from '../log/format/address.js'
import type { Manifest } from '../log/format/manifest.js'
import type { Log } from '../log/log.js'
import { PeerLogs } from '../peer/peer-logs.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { MemoryStorage } from '../storage/memory-storage.js'
import { checkStorage, erase, type Storage, wrapStorageErrors } from '../storage/storage.js'
import { type Audit, audit, type Problem } from './audit.js'
import type { Progress } from './backup.js'
import { verifyFiles } from './files/verify-files.js'
import { type Repair, type RepairJob, repair, unlessNobodyHasIt } from './repair.js'
import { checkSnapshot, discardSnapshot, type SnapshotVerdict } from './snapshot-check.js'

/** The options of `verify`. `timeout` and `signal` bound each store's wait for a peer to refill it. */
export interface VerifyOptions extends WaitOptions {
  /** The default is all that the peer has. */
  stores?: readonly (string | Address)[]
  /** Works out again what can be, and refills the rest from connected peers. Nothing is erased but snapshots. */
  repair?: boolean
  /**
   * Whether a repair gives up entries that no peer has sent, and writes anew those of this device that build on them.
   * The default is to do so only if they never reached this device's disk, and every peer has been asked.
   */
  rewrite?: boolean
  /** An empty storage for the copy that each log is replayed into. The default is memory. */
  scratch?: Storage
  /** Starts over with each store. */
  onProgress?: Progress
}

/** What `verify` found in one store. */
export interface Verified {
  /** Its root alone, if the manifest is damaged. */
  address: string
  entries: number
  /** How many of those a checkpoint has pruned. Their signatures are checked, and an admin vouches for what is left of them. */
  pruned?: number
  /** How many lack their payloads without that, as in a store that was opened with `newest`. */
  missing?: number
  snapshot: SnapshotVerdict
  /** What is wrong now. It is empty for a sound store. */
  problems: Problem[]
  /** What was wrong before a repair that has made it sound. */
  repaired: Problem[]
  /** How many writes the repair has written anew, if any. */
  rewritten?: number
  /** How many of its files have any bytes on this device. Unset for a store without files. */
  files?: number
}

interface VerifyJob extends RepairJob, Pick<VerifyOptions, 'onProgress'> {
  scratch: Storage
  repair: boolean
}

const SNAPSHOT_PROBLEMS: Partial<Record<SnapshotVerdict, string>> = {
  differs: 'The snapshot is not what a replay of the log gives',
  damaged: 'The snapshot is damaged',
}

function shortened(problems: Problem[]): Problem[] {
  const more = problems.length - TRANSFER.listedProblems
  return more > 1
    ? [...problems.slice(0, -more), { ...problems[0], part: 'entries', message: `There are ${more} more problems` }]
    : problems
}

async function check(
  log: Log,
  { logs, scratch, onProgress }: VerifyJob,
): Promise<Audit & Pick<Verified, 'snapshot' | 'entries' | 'pruned' | 'missing'>> {
  const { manifest } = log
  const entries = log.state.count
  let done = 0
  const checked = (count: number): void => {
    done += count
    onProgress?.(done, entries)
  }
  await wrapStorageErrors(() => scratch.create(manifest.cid, manifest.bytes))
  const { problems, findings } = await logs
    .withSeparateLog(manifest, { storage: scratch, fsync: false }, (copy) => audit(log, copy, checked))
    .finally(() => erase(scratch, manifest.cid))
  const snapshot = problems.length > 0 ? 'unchecked' : await checkSnapshot(logs, log)
  const message = SNAPSHOT_PROBLEMS[snapshot]
  const { checkpoints, missing, voidRanges } = log.state
  const counts = { pruned: sizeOf(checkpoints?.pruned ?? []), missing: sizeOf(without(missing, voidRanges.void)) }
  const stubs = Object.fromEntries(Object.entries(counts).filter(([, count]) => count > 0))
  return {
    entries,
    ...stubs,
    snapshot,
    findings,
    problems: message ? [{ part: 'snapshot', message }] : shortened(problems),
  }
}

function verifyLog(manifest: Manifest, job: VerifyJob, repairedEarlier: Problem[]): Promise<Verified> {
  const { logs } = job
  const address = addressOf(manifest)
  return logs.withLog(manifest, async (log, replica) => {
    const { findings, ...before } = await check(log, job)
    if (!job.repair || before.problems.length === 0) return { address, ...before, repaired: repairedEarlier }
    const isLogDamaged = before.problems.some(({ part }) => part !== 'snapshot')
    const { rewritten, obstacle }: Repair = isLogDamaged ? await repair(log, replica, findings, job) : { rewritten: 0 }
    await discardSnapshot(logs, log, replica)
    const { findings: _, problems, ...after } = await check(log, job)
    if (obstacle) problems.push({ part: 'entries', message: `The stranded entries were not written anew. ${obstacle}` })
    return {
      ...(rewritten > 0 && { rewritten }),
      address,
      ...after,
      problems,
      repaired: problems.length > 0 ? repairedEarlier : [...repairedEarlier, ...before.problems],
    }
  })
}

function withFilesVerified(manifest: Manifest, job: VerifyJob, verified: Verified): Promise<Verified> {
  return job.logs.withLog(manifest, async (log, replica) => {
    const { files, problems, repaired } = await verifyFiles(log, replica, job)
    return {
      ...verified,
      files,
      problems: [...verified.problems, ...shortened(problems)],
      repaired: [...verified.repaired, ...shortened(repaired)],
    }
  })
}

async function verifyStore(cid: CidText, job: VerifyJob): Promise<Verified> {
  const stored = await job.logs.manifestOf(cid)
  const problems: Problem[] = stored ? [] : [{ part: 'manifest', message: 'The manifest does not match its hash' }]
  // A repair must not bring back a store that has just been dropped.
  const refills = job.repair && !stored && !(await job.logs.isGone(cid))
  const manifest =
    stored ?? (refills ? await job.logs.refillManifest(cid, job.waiting).catch(unlessNobodyHasIt) : undefined)
  if (!manifest) return { address: cid, entries: 0, snapshot: 'unchecked', problems, repaired: [] }
  const verified = await verifyLog(manifest, job, problems)
  return (await job.logs.hasFiles(cid)) ? withFilesVerified(manifest, job, verified) : verified
}

/** Checks every hash, signature and access rule of each store, its snapshot against a replay, and its files. */
export async function verify(peer: PlaitDB, options?: VerifyOptions): Promise<Verified[]> {
  const known = ['stores', 'repair', 'rewrite', 'scratch', 'onProgress', 'timeout', 'signal']
  const given = checkKnownOptions('options', options, known)
  const { stores, repair, rewrite, scratch = new MemoryStorage(), onProgress } = given
  const logs = new PeerLogs(peer)
  if (onProgress !== undefined) checkFunction('onProgress', onProgress)
  const job = {
    logs,
    onProgress,
    scratch: checkStorage(scratch),
    repair: checkFlag('repair', repair, false),
    rewrite: rewrite === undefined ? undefined : checkFlag('rewrite', rewrite, false),
    waiting: checkWaitOptions(options),
  }
  if (job.rewrite && !job.repair) throw invalidArgument('rewrite', 'given together with `repair`', rewrite)
  // Each copy is dropped from `scratch` afterwards, which would erase a real store that was kept there.
  if ((await wrapStorageErrors(() => scratch.list())).length > 0)
    throw invalidArgument('scratch', 'an empty storage', scratch)
  return logs.map(stores, (cid) => verifyStore(cid, job))
}
