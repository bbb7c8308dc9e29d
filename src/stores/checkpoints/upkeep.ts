// What an open store does about checkpoints without being asked. Every device prunes. An admin's device also clears away late
// edits of erased ids, and compacts by the store's policy.
import { takesRights } from '../../access/ops.js'
import type { AccessEntry } from '../../access/permissions.js'
import { ignore } from '../../base/async/waiting.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { describe, hasCode, toPlaitError } from '../../base/errors.js'
import { backOffMs, clampTime, jittered } from '../../base/runtime.js'
import { readChecked, withChecksum } from '../../crypto/checksum.js'
import { type Checkpoint, follows, hashOf } from '../../log/checkpoints/checkpoints.js'
import { Pruner } from '../../log/checkpoints/pruner.js'
import { readPruningNote } from '../../log/checkpoints/pruning-note.js'
import { fallenAmong } from '../../log/checkpoints/resolve.js'
import { metadataKey, wrapStorageErrors } from '../../storage/storage.js'
import type { InternalView } from '../views/view.js'
import { compactBehind } from './compact.js'
import { type Cleared, followUp } from './follow-up.js'
import type { CheckpointHost } from './host.js'
import { rule } from './listing.js'
import { incomplete, passOnFallen } from './missing.js'

/** How far the work has come. It is stored, so that an open does not start from the beginning. */
interface Progress extends Cleared {
  /** When the policy last ran here, and where the log ended then. */
  compactedAt: number
  endThen: number
}

export class Upkeep {
  readonly pruner: Pruner
  readonly #replica: CheckpointHost
  #running: Promise<void> = Promise.resolve()
  #cancelSoon: (() => void) | undefined
  #cancelPolicy: () => void = ignore
  /** The checkpoints that this device had pruned by, when they last stood. */
  #pruned: Promise<Set<string>>
  /** Set if the policy's last run has covered the whole log, which ended here. */
  #idleAt: number | undefined
  #isLacking = false
  #failures = 0

  constructor(replica: CheckpointHost) {
    const { log, runtime, snapshots, report, context } = replica
    this.#replica = replica
    this.#pruned = this.#readPruned()
    this.pruner = new Pruner(log, {
      runtime,
      pruneAfterMs: context.pruneAfterMs,
      report,
      cache: snapshots.context.cache,
      async viewsReady() {
        await replica.readable()
        await Promise.all([snapshots.saving, replica.writer.unlessPaused])
        replica.checkOpen()
      },
      purgePages: (isErasure) => this.#purgePages(isErasure),
      pruned: () => {
        this.#pruned = this.#readPruned()
        if (replica.current && !replica.isClosed) snapshots.replayed(replica.current, true)
        for (const { phase, receipts } of replica.replication.replicator?.channels ?? [])
          if (phase === 'active') receipts.announce()
      },
    })
    log.observe({
      onAppend: (appended) => (this.#idleAt !== undefined || appended.some(({ source }) => source)) && this.#soon(),
      reset: () => this.#soon(),
      onAccessChange: ({ access, resolved }) => {
        if (resolved?.isChanged) this.#inTurn(() => this.#renewAfter(access))
      },
    })
    this.#soon()
  }

  /** Prunes at once if the grace period is none. A failure is reported, and tried again, since the checkpoint is stored. */
  async afterCheckpoint(): Promise<void> {
    await this.pruner.check().catch(ignore)
  }

  /** Call it once the log is closed. */
  async close(): Promise<void> {
    this.#cancelSoon?.()
    this.#cancelPolicy()
    await Promise.all([this.pruner.close(), this.#running, this.#pruned])
  }

  /** A view that is replaced meanwhile cannot finish, and its successor may have taken over its pages. */
  async #purgePages(isErasure: boolean): Promise<void> {
    const replica = this.#replica
    for (let view: InternalView | undefined; view !== replica.view; ) {
      view = replica.view
      const [purged] = await Promise.allSettled([view.purge?.(isErasure)])
      await replica.readable()
      replica.checkOpen()
      if (purged.status === 'rejected' && view === replica.view) throw purged.reason
    }
  }

  async #readPruned(): Promise<Set<string>> {
    const { storage, manifest } = this.#replica.log
    const note = await readPruningNote(storage, manifest.cid).catch(() => new Map())
    return new Set([...note].flatMap(([hash, { isPruned }]) => (isPruned ? [hash] : [])))
  }

  #soon(): void {
    const { runtime, isClosed, context } = this.#replica
    const { keepHistoryMs = Infinity } = context
    if (isClosed) return
    const start = (): void => {
      this.#cancelSoon = undefined
      this.#inTurn(() => this.#run())
    }
    const delayMs = jittered(runtime, Math.min(CHECKPOINTS.upkeepDelayMs, Math.max(10, keepHistoryMs)))
    const pauseMs = this.#failures > 0 ? backOffMs(runtime, this.#failures) : 0
    this.#cancelSoon ??= runtime.setTimer(delayMs + pauseMs, start, true)
  }

  /** After a failure, such as a full disk, the upkeep is tried again. Only the first in a row is reported. */
  #inTurn(work: () => Promise<void>): void {
    const replica = this.#replica
    const succeeded = (): void => {
      this.#failures = 0
    }
    this.#running = this.#running.then(work).then(succeeded, (error: unknown) => {
      if (replica.isClosed || hasCode(error, 'ACCESS_DENIED')) return
      if (this.#failures++ === 0 && !hasCode(error, 'ABORTED'))
        replica.report(
          toPlaitError(error, 'STORAGE_FAILED', `The upkeep of ${describe(replica.log.manifest.name)} failed`),
        )
      this.#soon()
    })
  }

  async #run(): Promise<void> {
    const replica = this.#replica
    const { log, membership, replication } = replica
    const { keepHistoryMs } = replica.context
    if (replica.isClosed) return
    // What a peer is still sending may be the very follow-up or compaction that this would write.
    if (replication.replicator?.some(({ phase, caughtUp, failure }) => phase === 'active' && !caughtUp && !failure))
      return this.#soon()
    if (replication.partial || log.damage) return
    const wasLacking = this.#isLacking
    this.#isLacking = log.state.lacksPayloads
    if (this.#isLacking && !wasLacking) replica.report(incomplete(log))
    if (this.#isLacking && membership.holder('write')) await passOnFallen(replica)
    if (!membership.holder('admin')) return
    const progress = await this.#load()
    const before = JSON.stringify(progress)
    Object.assign(progress, await followUp(replica, progress))
    if (keepHistoryMs !== undefined && !log.state.lacksPayloads) await this.#compactIfDue(progress, keepHistoryMs)
    if (JSON.stringify(progress) !== before) await this.#save(progress)
  }

  /**
   * A writer can give an entry any time. So after its first run the policy leaves alone what has arrived since the run before,
   * which gives a revocation the time to come.
   */
  async #compactIfDue(progress: Progress, keepMs: number): Promise<void> {
    const { log, runtime } = this.#replica
    if (this.#idleAt === log.state.end) return
    this.#idleAt = undefined
    const now = clampTime(runtime.now())
    const times = (log.state.checkpoints?.standing ?? []).flatMap((checkpoint) =>
      checkpoint.isErasure ? [] : (log.permissions.find(hashOf(checkpoint))?.time ?? []),
    )
    const last = [progress.compactedAt, ...times].reduce(
      (latest, time) => (time <= now ? Math.max(latest, time) : latest),
      0,
    )
    const everyMs = Math.max(keepMs / CHECKPOINTS.policyRuns, 1)
    const isDue = now >= last + everyMs
    this.#cancelPolicy()
    const waitMs = Math.min(isDue ? everyMs : last + everyMs - now, CHECKPOINTS.clockCheckMs)
    this.#cancelPolicy = runtime.setTimer(waitMs, () => this.#soon(), true)
    if (!isDue) return
    const { end, heads } = log.state
    const horizon = { before: now - keepMs, storedBefore: progress.compactedAt > 0 ? progress.endThen : end }
    const coversAll = horizon.storedBefore === end && [...heads.values()].every(({ time }) => time < horizon.before)
    await compactBehind(this.#replica, horizon)
    if (coversAll) this.#idleAt = end
    Object.assign(progress, { compactedAt: now, endThen: end })
  }

  /**
   * A revocation or an undo can void a checkpoint that is years old. If this device has made it, and has long pruned by that
   * checkpoint, it renews the checkpoint. Otherwise what the remnants hold would be gone from view.
   */
  async #renewAfter(access: readonly AccessEntry[]): Promise<void> {
    const replica = this.#replica
    const { log, membership } = replica
    const pruned = await this.#pruned
    if (!membership.holder('admin')) return
    const own = access.filter(({ writer, accessOp }) => membership.isMine(writer) && takesRights(accessOp))
    const isToRenew = (checkpoint: Checkpoint): boolean =>
      pruned.has(hashOf(checkpoint)) && own.some(({ accessClock }) => follows(accessClock, checkpoint))
    const { all = [] } = log.state.checkpoints ?? {}
    const fallen = fallenAmong(all, log.permissions)
    for (const checkpoint of all)
      if (fallen.get(checkpoint.position) === 'void' && isToRenew(checkpoint))
        await rule(replica, 'renewal', hashOf(checkpoint))
  }

  async #load(): Promise<Progress> {
    const { storage, manifest } = this.#replica.log
    const bytes = await wrapStorageErrors(() => storage.manifest(metadataKey(manifest.cid, 'upkeep')))
    const reader = bytes && readChecked(bytes)
    if (!reader) return { clearedFor: [], clearedTo: 0, unread: [], compactedAt: 0, endThen: 0 }
    const [clearedFor, clearedTo, unread] = [reader.ranges(), reader.varint(), reader.ranges()]
    return { clearedFor, clearedTo, unread, compactedAt: reader.varint(), endThen: reader.varint() }
  }

  #save({ clearedFor, clearedTo, unread, compactedAt, endThen }: Progress): Promise<void> {
    const replica = this.#replica
    const { storage, manifest } = replica.log
    const bytes = withChecksum(64, (writer) =>
      writer.ranges(clearedFor).varint(clearedTo).ranges(unread).varint(compactedAt).varint(endThen),
    )
    replica.checkOpen()
    return wrapStorageErrors(() => storage.create(metadataKey(manifest.cid, 'upkeep'), bytes.slice()))
  }
}
