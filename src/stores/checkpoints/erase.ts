import { CHECKPOINTS } from '../../base/checkpoint-limits.js'
import { clipped, type Range } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { checkFlag, checkKnownOptions } from '../../base/options/arguments.js'
import type { Hash } from '../../codec/cid.js'
import { checkReplaces } from '../../log/checkpoints/replace-records.js'
import { DATA } from '../../log/format/entry.js'
import { entriesIn } from '../../log/traversal.js'
import { type Draft, drafting } from './draft.js'
import { filesNamedOnlyBy } from './erased-files.js'
import type { CheckpointHost } from './host.js'
import { checkNotPartial } from './missing.js'
import type { Compacted, Erased, EraseOptions } from './types.js'

/**
 * Prunes what the entries at some positions hold of erased ids. It covers the log only if it has `ids` of its own. Then it also
 * reads what has come meanwhile, since every replica must look through the entries that it does not cover, while writes wait.
 */
export async function eraseWithin(
  draft: Draft,
  within: readonly Range[],
  ids?: ReadonlySet<string>,
): Promise<Compacted> {
  const { log } = draft.replica
  let [covers, end]: [Hash[], number] = [[], 0]
  for (let passes = ids ? CHECKPOINTS.erasePasses : 1; passes > 0 && end < log.state.end; passes--) {
    const { state } = log
    const positions = clipped(within, end, state.end)
    ;[covers, end] = [state.sortedHeads(), state.end]
    for await (const ref of entriesIn(log, positions)) {
      const { entry, position } = ref
      const found = entry.kind === DATA ? await draft.read(ref) : undefined
      if (found === 'unread') draft.skip(position, !state.isVoid(position))
      else if (found?.isCut) await draft.prune(ref, found.operation?.remnant, draft.sizeOf(found.uncut))
    }
  }
  return draft.close({ kind: 'erasure', covers: ids ? covers : [], extra: ids && { erased: ids } })
}

/** `values` gives further values of the erased documents, as the app reads them, in which to look for files. */
export async function erase(
  replica: CheckpointHost,
  ids: readonly string[],
  options: EraseOptions | undefined,
  values?: () => Promise<unknown>,
): Promise<Erased> {
  const given = checkKnownOptions('The options of erase', options, ['files', 'dryRun'])
  const [removesFiles, isDryRun] = [checkFlag('files', given.files, false), checkFlag('dryRun', given.dryRun, false)]
  const erased = new Set(ids)
  checkReplaces(replica.log)
  checkNotPartial(replica, 'erase')
  const checkErases = ({ rewriter }: Draft): void => {
    if (rewriter.without) return
    throw new PlaitError(
      'UNSUPPORTED',
      `${describe(replica.log.manifest.name)} has a view of its own, so nothing can be erased from it`,
    )
  }
  await drafting(replica, {}, async (draft) => checkErases(draft))
  if (erased.size === 0) return { hash: null, entries: 0, bytes: 0, unread: 0, files: [] }
  const files = removesFiles ? await filesNamedOnlyBy(replica, erased, await values?.()) : []
  // The files go first. Were this cut short after the checkpoint, nothing would say which they were.
  if (!isDryRun && files.length > 0) await replica.context.removeFiles?.(files)
  const all = [{ from: 0, to: Infinity }]
  const result = await drafting(replica, { erased, isDryRun }, (draft) => eraseWithin(draft, all, erased))
  if (!isDryRun) await (await replica.upkeep()).afterCheckpoint()
  return { ...result, files }
}
