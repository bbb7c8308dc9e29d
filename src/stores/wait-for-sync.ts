// Waits for what peers have, before a decision that must not be made on half of the log.

import { cancelAll, ignore, type WaitOptions } from '../base/async/waiting.js'
import { SYNC } from '../base/sync-limits.js'
import type { Replication } from './replication.js'

/** Waits until every connected peer has sent all that it has, or none has sent anything for `SYNC.stalledSyncMs`. */
export async function caughtUp(replication: Replication, options: WaitOptions): Promise<void> {
  const { replicator, networkHandle, log, runtime, changed } = replication
  if (!replicator || !networkHandle) return
  await replication.until<void>(options, 'to sync', (resolve) => {
    let isTried = false
    let isSynced = false
    let cancelTimer: () => void = ignore
    const check = (): void => {
      const isAwaited = replicator.some((channel) => channel.phase !== 'paused' && !(channel.caughtUp && isSynced))
      if (isTried && !isAwaited) resolve()
    }
    // On a slow link one pack may take longer than the wait, so parts of a pack count as progress too.
    const partBytes = (): number =>
      [...replicator.channels].reduce((total, { link }) => total + link.unfinishedBytes, 0)
    const waitAnew = (): void => {
      const before = partBytes()
      cancelTimer()
      cancelTimer = runtime.setTimer(SYNC.stalledSyncMs, () => (partBytes() > before ? waitAnew() : resolve()))
    }
    waitAnew()
    return cancelAll(
      () => cancelTimer(),
      changed.watch(check),
      log.observe({ onAppend: (appended) => appended.some(({ source }) => source) && waitAnew() }),
      replicator.whenSynced(() => {
        isSynced = true
        check()
      }),
      networkHandle.whenTried(() => {
        isTried = true
        check()
      }),
    )
  })
}

export async function nonEmpty(replication: Replication, options: WaitOptions): Promise<void> {
  const { log } = replication
  if (log.state.end > 0) return
  await replication.until<void>(options, 'for the first entry of', (resolve) =>
    log.observe({ onAppend: () => resolve(), reset: () => resolve() }),
  )
}
