// What a store does about the payloads that it is missing.
import { intersection, sizeOf, without } from '../../base/containers/ranges.js'
import { describe, PlaitError } from '../../base/errors.js'
import { NO_BYTES } from '../../codec/bytes.js'
import { hashToCid } from '../../codec/cid.js'
import { hashOf } from '../../log/checkpoints/checkpoints.js'
import type { Log } from '../../log/log.js'
import type { Channel } from '../../sync/channel/channel.js'
import type { CheckpointHost } from './host.js'

export function incomplete({ state, manifest }: Log): PlaitError {
  const missing = without(state.missing, state.voidRanges.void)
  const fallen = state.checkpoints?.all.find(({ pruned }) => intersection(pruned, missing).length > 0)
  const problem = `The content of ${sizeOf(missing)} entries of ${describe(manifest.name)} is missing, and no connected peer has sent it`
  const remedy = fallen
    ? `It was pruned by the checkpoint ${hashToCid(hashOf(fallen))}, which no longer stands. Connect a peer or restore a backup that still has it, or have an admin renew that checkpoint`
    : 'No checkpoint has pruned it, so a peer withholds it or holds only the newest entries. Connect to a peer that has all of the store'
  return new PlaitError('INCOMPLETE', `${problem}. ${remedy}`)
}

/**
 * A void checkpoint is not sent to peers, and yet it may hold all that is left of payloads that were pruned for it. An empty
 * entry on top of it makes it travel, so that any admin can renew it.
 */
export async function passOnFallen({ log, membership }: CheckpointHost): Promise<void> {
  const { missing, voidRanges, checkpoints } = log.state
  const lacked = without(missing, voidRanges.void)
  for (const checkpoint of checkpoints?.all.toReversed() ?? []) {
    if (log.state.reachesPeers(checkpoint.position) || intersection(checkpoint.pruned, lacked).length === 0) continue
    await membership.writeAccess((batch) => batch.write(NO_BYTES, membership.signerFor('write', batch.permissions)), {
      lookUp: (batch) => batch.addParents([hashOf(checkpoint)]),
    })
  }
}

export function checkNotPartial({ replication, log }: CheckpointHost, call: string): void {
  if (!replication.partial) return
  throw new PlaitError(
    'INCOMPLETE',
    `${describe(log.manifest.name)} was opened with \`newest\`. Open all of it to ${call}`,
  )
}

export const activeChannelsOf = ({ replication }: CheckpointHost): Channel[] =>
  [...(replication.replicator?.channels ?? [])].filter(({ phase }) => phase === 'active')

/** The last step of `synced()`. Resolves to false if a peer is still sending, and rejects if none has what is wanted. */
export async function awaitPayloads(replica: CheckpointHost): Promise<boolean> {
  const { log } = replica
  const { partial } = replica.replication
  const channels = activeChannelsOf(replica)
  for (const { payloads } of channels) await payloads.fetch()
  const isLacking = partial ? (await partial.wanted()).length > 0 : log.state.lacksPayloads
  if (!isLacking) return true
  if (channels.length === 0 || channels.some(({ caughtUp }) => !caughtUp)) return false
  throw incomplete(log)
}
