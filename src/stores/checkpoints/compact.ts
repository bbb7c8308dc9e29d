import { rangeAt } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { checkFlag, checkKnownOptions, invalidArgument } from '../../base/options/arguments.js'
import type { Hash } from '../../codec/cid.js'
import { follows, only, unionOf } from '../../log/checkpoints/checkpoints.js'
import { checkReplaces } from '../../log/checkpoints/replace-records.js'
import { DATA } from '../../log/format/entry.js'
import type { EntryRef } from '../../log/record.js'
import { entriesIn, newestFirst } from '../../log/traversal.js'
import type { Operation } from '../operation.js'
import type { InternalView } from '../views/view.js'
import { type Draft, drafting } from './draft.js'
import { giveUp } from './give-up.js'
import type { CheckpointHost } from './host.js'
import { checkNotPartial, incomplete } from './missing.js'
import type { Compacted, CompactOptions, Reducer } from './types.js'

/** Which entries a compaction covers. */
export interface Horizon {
  /** They are older than this time, and were stored here before this position. */
  readonly before: number
  readonly storedBefore?: number
}

/** The heads of the entries behind the horizon, and of all that earlier compactions cover. */
async function coversOf(draft: Draft, { before, storedBefore = Infinity }: Horizon): Promise<Hash[]> {
  const { log } = draft.replica
  const covers: Hash[] = []
  /** The entries still to come, each with whether a covered entry lies above it. */
  const frontier = new Map<Hash, boolean>(Array.from(log.state.heads.keys(), (hash) => [hash, false]))
  let open = frontier.size
  for await (const ref of newestFirst(log, [...frontier.keys()])) {
    await draft.pace(ref)
    const { hash, time, parents } = ref.record.entryAt(ref.position)
    const isBeneath = frontier.get(hash) === true
    const isOld = time < before && ref.position < storedBefore
    const isCovered = isBeneath || isOld || rangeAt(draft.checkpoints?.compacted ?? [], ref.position) !== undefined
    frontier.delete(hash)
    if (!isBeneath) open--
    if (isCovered && !isBeneath) covers.push(hash)
    for (const parent of parents) {
      const known = frontier.get(parent)
      open += Number(!isCovered && known === undefined) - Number(isCovered && known === false)
      frontier.set(parent, isCovered || known === true)
    }
    if (open === 0) break
  }
  return covers
}

/** Gives each covered write that counts to `take`, from the last to the first. `note` hears of those that are left out. */
async function eachWrite(
  draft: Draft,
  covers: readonly Hash[],
  take: (ref: EntryRef, operation: Operation, isCut: boolean) => unknown,
  note?: (position: number, isUnread: boolean) => void,
): Promise<void> {
  const { log } = draft.replica
  for await (const ref of newestFirst(log, covers)) {
    const { position } = ref
    if (ref.record.entryAt(position).kind !== DATA) continue
    const isVoid = log.state.isVoid(position)
    const found = isVoid ? undefined : await draft.read(ref)
    if (isVoid || found === 'unread') note?.(position, !isVoid)
    else if (found?.operation) await take(ref, found.operation, found.isCut)
  }
}

async function reduceWrites(draft: Draft, covers: readonly Hash[], reducer: Reducer): Promise<Compacted> {
  if (reducer.survey) await eachWrite(draft, covers, (_, operation) => reducer.survey?.(operation))
  const take = async (ref: EntryRef, operation: Operation, isCut: boolean): Promise<void> => {
    const left = reducer.reduce(operation)
    if (left === 'same' && !isCut) return
    const remnant = left === 'same' ? operation.remnant : left === 'nothing' ? undefined : left
    await draft.prune(ref, remnant, draft.sizeOf(operation))
  }
  await eachWrite(draft, covers, take, (position, isUnread) => draft.skip(position, isUnread))
  return draft.close({ kind: 'compaction', covers })
}

/** For a type whose states merge: every covered write goes, and so do the summaries that this one includes. */
async function summarize(draft: Draft, covers: readonly Hash[]): Promise<Compacted> {
  const { replica, checkpoints } = draft
  const { log, reader } = replica
  for await (const ref of newestFirst(log, covers)) {
    const { position } = ref
    const { kind } = ref.record.entryAt(position)
    if (kind !== DATA) continue
    const found = await draft.read(ref)
    if (found === 'unread' || log.state.isVoid(position)) draft.skip(position, !log.state.isVoid(position))
    if (found !== 'unread' && found?.operation) await draft.prune(ref, undefined, draft.sizeOf(found.operation))
  }
  if (draft.isEmpty) return draft.close({ kind: 'compaction', covers })
  const { view, pending } = await (await replica.history()).replay(covers, reader.createView())
  if (pending.size > 0)
    throw new PlaitError(
      'INCOMPLETE',
      `${describe(log.manifest.name)} cannot be compacted here, since this device cannot read all of it`,
    )
  const summaries = checkpoints?.summaries ?? []
  for await (const ref of entriesIn(
    log,
    unionOf(
      summaries.filter((position) => !draft.isPruned(position)),
      only,
    ),
  ))
    await draft.discard(ref)
  const summary = view.save?.() as Uint8Array
  const result = await draft.close({ kind: 'compaction', covers, extra: { summary } })
  return { ...result, bytes: Math.max(0, result.bytes - summary.length) }
}

export function compactBehind(replica: CheckpointHost, horizon: Horizon, dryRun = false): Promise<Compacted> {
  const { log } = replica
  return drafting(replica, { isDryRun: dryRun }, async (draft) => {
    const reducer = draft.rewriter.createReducer?.()
    if (!reducer && !(replica.view as InternalView).applySummary) {
      const message = `The type ${describe(log.manifest.type)} cannot be compacted, since its view has no \`createCompactor\``
      throw new PlaitError('UNSUPPORTED', message)
    }
    if (log.state.lacksPayloads) throw incomplete(log)
    const standing = draft.checkpoints?.standing ?? []
    const compactions = standing.filter(({ isErasure }) => !isErasure)
    for (const checkpoint of standing)
      if (!compactions.some((later) => later !== checkpoint && follows(later.accessClock, checkpoint)))
        draft.reliesOn.add(checkpoint)
    const covers = await coversOf(draft, horizon)
    return reducer ? reduceWrites(draft, covers, reducer) : summarize(draft, covers)
  })
}

export async function compact(replica: CheckpointHost, options: CompactOptions | undefined): Promise<Compacted> {
  const given = checkKnownOptions('The options of compact', options, ['before', 'dryRun', 'giveUpMissing'])
  const { before } = given
  if (before !== undefined && !(before instanceof Date && Number.isFinite(before.getTime())))
    throw invalidArgument('before', 'a valid Date', before)
  const dryRun = checkFlag('dryRun', given.dryRun, false)
  const giveUpMissing = checkFlag('giveUpMissing', given.giveUpMissing, false)
  checkReplaces(replica.log)
  checkNotPartial(replica, 'compact')
  await replica.extension?.flush?.()
  const givenUp = giveUpMissing ? await giveUp(replica, dryRun) : undefined
  if (givenUp && dryRun) return givenUp
  const compacted = await compactBehind(replica, { before: before?.getTime() ?? Infinity }, dryRun)
  const { hash = null, entries = 0 } = givenUp ?? {}
  const result = { ...compacted, hash: compacted.hash ?? hash, entries: compacted.entries + entries }
  if (result.hash) await (await replica.upkeep()).afterCheckpoint()
  return result
}
