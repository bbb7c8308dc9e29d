import { cancelAll } from '../base/async/waiting.js'
import { describe, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { Hash } from '../codec/cid.js'
import type { OpenFiles } from '../peer/background/open-files.js'
import type { Replication } from '../stores/replication.js'
import type { FileReplicator } from '../sync/files/file-replicator.js'
import { tooOldError } from './download.js'
import type { UploadedOptions } from './types.js'

/** Set once nothing is on its way, and every peer that could keep one of these files has turned it down. */
function refusalOf(replication: Replication, replicator: FileReplicator, ids: Iterable<Hash>): PlaitError | undefined {
  const logChannels = [...(replication.replicator?.channels ?? [])]
  if (replicator.isBusy || logChannels.some(({ phase }) => phase === 'waiting')) return undefined
  const keepers = replicator.channels.filter(({ peer }) => peer?.isKeeper)
  if (keepers.length === 0) return tooOldError(replication) ?? logChannels.find(({ refusal }) => refusal)?.refusal
  for (const id of ids) {
    const refusals = keepers.map((keeper) => keeper.refusalOf(id))
    if (!refusals.includes(undefined)) return refusals[0]
  }
  return undefined
}

function whyNotUploaded(replication: Replication, { channels }: FileReplicator): string | undefined {
  const [failure] = channels.flatMap(({ uploads, failure }) => [...uploads.failures.values(), failure ?? []].flat())
  if (failure) return failure.message
  if (channels.length === 0) return replication.networkHandle?.explain()
  if (channels.some(({ peer }) => peer?.isKeeper)) return 'The upload is under way'
  return 'No connected peer keeps files: a relay does, and so does a device with `files: { keepAll: true }`'
}

/** Waits until a keeper has confirmed each file and removal that is unsent now. */
export async function whenUploaded(
  files: OpenFiles,
  replication: Replication,
  options: UploadedOptions,
): Promise<void> {
  const { stored, replicator, waits, log } = files
  const { timeout, signal, onProgress } = options
  await stored.list.refresh()
  const rows = await stored.list.rows()
  /** How much of each has been sent. */
  const pending = new Map<Hash, { size: number; sent: number }>()
  for (const id of [...rows.keys()].filter((key) => rows.get(key)?.duty === 'unsent')) {
    const claim = onProgress && (await stored.list.statementOf(id))?.claim
    pending.set(id, { size: claim?.kind === 'addition' ? claim.header.size : 0, sent: 0 })
  }
  if (pending.size === 0) return
  replication.checkReplicating()
  const { networkHandle, runtime } = replication
  if (!replicator || !networkHandle) return
  const total = [...pending.values()].reduce((sum, { size }) => sum + size, 0)
  const explain = (): string =>
    `to upload the files of ${describe(log.manifest.name)}. ${whyNotUploaded(replication, replicator)}`
  return waits.until<void>({ timeout: timeout ?? Infinity, signal }, explain, (resolve, reject) => {
    let done = 0
    let isTried = false
    let cancelTimer: (() => void) | undefined
    const giveUp = (): void => reject(new PlaitError('TIMEOUT', `Waited ${LOCAL.timeoutMs} ms ${explain()}`))
    const waitAnew = (): void => {
      cancelTimer?.()
      // A keeper gives up a fetch that has stalled, so one that is under way is making progress.
      const isSending = (): boolean => replicator.channels.some(({ uploads }) => uploads.isBusy)
      if (timeout === undefined)
        cancelTimer = runtime.setTimer(LOCAL.timeoutMs, () => (isSending() ? waitAnew() : giveUp()))
    }
    const progressed = (id: Hash, bytes: number): void => {
      const file = pending.get(id)
      if (!file) return
      const more = Math.min(bytes, file.size) - file.sent
      waitAnew()
      if (more <= 0) return
      file.sent += more
      done += more
      try {
        onProgress?.(done, total)
      } catch (error) {
        reject(error as PlaitError)
      }
    }
    const settled = (id: Hash): void => {
      if (rows.get(id)?.duty === 'unsent') return
      progressed(id, Infinity)
      pending.delete(id)
    }
    const check = (): void => {
      const refusal = isTried && pending.size > 0 && refusalOf(replication, replicator, pending.keys())
      if (refusal) reject(refusal)
      else if (pending.size === 0) resolve()
    }
    for (const channel of replication.replicator?.channels ?? []) if (channel.phase === 'paused') channel.retry()
    for (const channel of replicator.channels)
      if (channel.failure || channel.uploads.failures.size > 0) channel.restart()
    for (const id of pending.keys()) settled(id)
    waitAnew()
    check()
    replicator.sendListeners.add(progressed)
    return cancelAll(
      () => cancelTimer?.(),
      () => replicator.sendListeners.delete(progressed),
      stored.list.observe({ rowChanged: settled }),
      replicator.changed.watch(check),
      replication.changed.watch(check),
      networkHandle.whenRefused(log.manifest.id, reject),
      networkHandle.whenTried(() => {
        isTried = true
        check()
      }),
    )
  })
}
