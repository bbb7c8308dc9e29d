// The calls of `store.checkpoints`.

import { ANYONE } from '../../access/access-list.js'
import type { PermissionChange } from '../../access/permissions.js'
import { checkWaitOptions, ignore, PendingWaits, type WaitOptions } from '../../base/async/waiting.js'
import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { type Range, rangeAt, without } from '../../base/containers/ranges.js'
import { describe, hasCode, PlaitError } from '../../base/errors.js'
import { checkFlag, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import { cidToHash, type Hash, hashToCid } from '../../codec/cid.js'
import { keyToId } from '../../crypto/backend.js'
import { type Checkpoint, hashOf, unionOf } from '../../log/checkpoints/checkpoints.js'
import { readPruningNote } from '../../log/checkpoints/pruning-note.js'
import { fallenAmong } from '../../log/checkpoints/resolve.js'
import { encodeTerms, type Ruling } from '../../log/checkpoints/terms.js'
import { entriesIn } from '../../log/traversal.js'
import { confirmedBy, ownReceipt, storedReceipts } from '../../sync/receipts.js'
import { checkIsAdmin } from './draft.js'
import type { CheckpointHost } from './host.js'
import { activeChannelsOf } from './missing.js'
import { carriedAt } from './reading/carriers.js'
import { rewriterOf } from './reading/rewriters.js'
import type { CancelOptions, CheckpointInfo } from './types.js'

/** A peer that does not answer in time is passed over: its confirmations are then those that were known before. */
async function pullReceipts(replica: CheckpointHost, options: WaitOptions): Promise<void> {
  const channels = activeChannelsOf(replica)
  const pulled = Promise.allSettled(channels.map(({ receipts }) => receipts.pull()))
  const waiting = { ...options, timeout: options.timeout ?? CHECKPOINTS.receiptWaitMs }
  await new PendingWaits(replica.runtime)
    .until<unknown>(waiting, String, (resolve) => {
      void pulled.then(resolve)
      return ignore
    })
    .catch((error: unknown) => hasCode(error, 'TIMEOUT') || Promise.reject(error))
}

async function erasedBy(
  { reader, log }: CheckpointHost,
  { isErasure, extra }: Checkpoint,
): Promise<CheckpointInfo['erased']> {
  const carried = isErasure && extra !== undefined ? await carriedAt(reader, extra, log.state) : {}
  if (typeof carried === 'string' || !carried.erased) return []
  const { describe = (id: string) => ({ id }) } = await rewriterOf(reader)
  return Array.from(carried.erased, describe)
}

/** The keys that stand for a device which can hold a copy. A password or a recovery phrase holds none. */
function devicesOf({ log: { permissions, manifest } }: CheckpointHost): string[] {
  const passwords = permissions.passwords().map(({ accessOp }) => accessOp.subject)
  const isDevice = (key: (typeof passwords)[number]): boolean =>
    manifest.scope ? permissions.roster?.accountOf(key) !== undefined : key !== ANYONE && !passwords.includes(key)
  return permissions.holders('read').filter(isDevice).map(keyToId)
}

export async function listCheckpoints(
  replica: CheckpointHost,
  options: WaitOptions | undefined,
): Promise<CheckpointInfo[]> {
  const waiting = checkWaitOptions(checkKnownOptions('The options of list', options, ['timeout', 'signal']))
  const { log, membership } = replica
  if (!log.state.checkpoints) return []
  // A failure to prune is reported by itself, and shows here as a missing confirmation.
  await (await replica.upkeep()).pruner.check().catch(ignore)
  await pullReceipts(replica, waiting)
  const { all = [] } = log.state.checkpoints ?? {}
  const fallen = fallenAmong(all, log.permissions)
  const { signer } = membership.identities[0]
  const own = await ownReceipt(log, signer, false)
  const others = (await storedReceipts(log)).filter((receipt) => receipt.signer !== signer.publicKey)
  const receipts = [...(own ? [own] : []), ...others].map((receipt) => ({
    ...receipt,
    pruned: confirmedBy(log, receipt).map(hashOf),
  }))
  const note = await readPruningNote(log.storage, log.manifest.cid)
  const devices = devicesOf(replica)
  const infos: CheckpointInfo[] = []
  for (const checkpoint of all.toSorted((one, other) => (one.order < other.order ? -1 : 1))) {
    const hash = hashOf(checkpoint)
    const change = log.permissions.find(hash) as PermissionChange | undefined
    if (change?.position !== checkpoint.position) continue
    const grace = note.get(hash)
    const confirmed = receipts.flatMap(({ signer, isRelay, pruned }) =>
      pruned.includes(hash) ? { id: keyToId(signer), isRelay } : [],
    )
    infos.push({
      hash: hashToCid(hash),
      type: checkpoint.isErasure ? 'erasure' : 'compaction',
      by: keyToId(change.writer),
      time: change.time,
      status: fallen.get(checkpoint.position) ?? 'standing',
      erased: await erasedBy(replica, checkpoint),
      pruneAt: checkpoint.stands && grace && !grace.isPruned ? grace.since + replica.context.pruneAfterMs : null,
      confirmed,
      unconfirmed: devices.filter((device) => !confirmed.some(({ id }) => id === device)),
    })
  }
  return infos
}

export function rule({ membership }: CheckpointHost, kind: Ruling['kind'], target: Hash): Promise<unknown> {
  const terms = encodeTerms({ kind, target })
  return membership.writeAccess(
    (batch) =>
      batch.appendAccess(() => ({ op: 'checkpoint', terms }), membership.signerFor('admin', batch.permissions), [
        target,
      ]),
    { lookUp: (batch) => batch.fetch([target]) },
  )
}

function checkpointNamed({ log }: CheckpointHost, given: unknown): Hash {
  const hash = typeof given === 'string' ? cidToHash(given) : undefined
  if (hash === undefined) throw invalidArgument('hash', 'the hash of a checkpoint', given)
  if (log.state.checkpoints?.all.some((checkpoint) => hashOf(checkpoint) === hash)) return hash
  throw new PlaitError('NOT_FOUND', `This store has no checkpoint ${describe(given)}. See store.checkpoints.list()`)
}

/** Throws if taking a checkpoint back would do more than it says: leave writes missing here, or bring other erased ids back. */
async function checkCanCancel({ log }: CheckpointHost, target: Hash): Promise<void> {
  const falling: Checkpoint[] = []
  const { all = [], erasures = [] } = log.state.checkpoints ?? {}
  const standing = all.filter(({ stands }) => stands)
  for (const checkpoint of standing)
    if (hashOf(checkpoint) === target || falling.some(({ position }) => rangeAt(checkpoint.reliesOn, position)))
      falling.push(checkpoint)
  const prunedBy = (some: readonly Checkpoint[]): Range[] => unionOf(some, ({ pruned }) => pruned)
  const returning = without(prunedBy(falling), prunedBy(standing.filter((one) => !falling.includes(one))))
  for await (const { entry } of entriesIn(log, returning)) {
    if (!entry.stub) continue
    const problem = 'This device no longer has what that checkpoint, or one that builds on it, has removed'
    const remedy = 'Cancel on a device that has not pruned, or use `force` if a peer or a backup still has it'
    throw new PlaitError('PRUNED', `${problem}, so the writes that it touched would go missing. ${remedy}`)
  }
  const erasure = falling.slice(1).find((one) => erasures.includes(one))
  if (!erasure) return
  const problem = `The erasure ${hashToCid(hashOf(erasure))} builds on that checkpoint, so what it has erased would come back too`
  throw new PlaitError(
    'INVALID_ARGUMENT',
    `${problem}. Cancel that erasure first, or use \`force\`, and then erase again`,
  )
}

export async function cancelCheckpoint(replica: CheckpointHost, hash: unknown, options?: CancelOptions): Promise<void> {
  const { force } = checkKnownOptions('The options of cancel', options, ['force'])
  const target = checkpointNamed(replica, hash)
  checkIsAdmin(replica)
  if (!checkFlag('force', force, false)) await checkCanCancel(replica, target)
  await rule(replica, 'cancellation', target)
}

export async function renewCheckpoint(replica: CheckpointHost, hash: unknown): Promise<void> {
  const target = checkpointNamed(replica, hash)
  checkIsAdmin(replica)
  await rule(replica, 'renewal', target)
}
