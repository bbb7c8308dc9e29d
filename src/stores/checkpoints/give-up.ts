import { includes, without } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { unionOf } from '../../log/checkpoints/checkpoints.js'
import { entriesIn } from '../../log/traversal.js'
import { drafting } from './draft.js'
import type { CheckpointHost } from './host.js'
import { activeChannelsOf } from './missing.js'
import type { Compacted } from './types.js'

/**
 * Writes a checkpoint that covers nothing, and leaves nothing of the missing entries. Gives nothing if none is missing once the
 * connected peers have been asked. What no fallen checkpoint explains may only be missing here, as after an open with `newest`.
 */
export async function giveUp(replica: CheckpointHost, isDryRun: boolean): Promise<Compacted | undefined> {
  const { log } = replica
  const channels = activeChannelsOf(replica)
  const hasAskedFullPeer = channels.some(({ caughtUp, isPeerPartial }) => caughtUp && !isPeerPartial)
  for (const { payloads } of channels) await payloads.fetch()
  return drafting(replica, { isDryRun }, async (draft) => {
    const missing = without(log.state.missing, log.state.voidRanges.void)
    if (missing.length === 0) return undefined
    const isExplained = includes(
      unionOf(draft.checkpoints?.all ?? [], ({ pruned }) => pruned),
      missing,
    )
    if (!isExplained && !(hasAskedFullPeer && channels.every(({ phase }) => phase === 'active'))) {
      const problem = `No checkpoint has removed what ${describe(log.manifest.name)} is missing, so others may still have it`
      throw new PlaitError(
        'INCOMPLETE',
        `${problem}. Sync with a peer that has the whole store, and stay connected to give it up`,
      )
    }
    for await (const ref of entriesIn(log, missing)) await draft.prune(ref, undefined, 0)
    return draft.close({ kind: 'compaction', covers: [] })
  })
}
