// Waits for what peers have, before a decision that must not be made on half of the log.

import { ignore, type WaitOptions } from '../base/async/waiting.js'
import { SYNC } from '../base/limits.js'
import type { Replication } from './replication.js'

/** Waits until every connected peer has sent all that it has, or none has sent anything for `SYNC.stalledSyncMs`. */
export async function caughtUp(replication: Replication, options: WaitOptions): Promise<void> {
  const { replicator, networkHandle, log, runtime, watchers } = replication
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
    watchers.add(check)
    const cancels = [
      () => cancelTimer(),
      () => watchers.delete(check),
      log.observe({ onAppend: (appended) => appended.some(({ source }) => source) && waitAnew(), reset: ignore }),
      replicator.whenSynced(() => {
        isSynced = true
        check()
      }),
      networkHandle.whenTried(() => {
        isTried = true
        check()
      }),
    ]
    return () => {
      for (const cancel of cancels) cancel()
    }
  })
}

export async function nonEmpty(replication: Replication, options: WaitOptions): Promise<void> {
  const { log } = replication
  if (log.state.end > 0) return
  await replication.until<void>(options, 'for the first entry of', (resolve) =>
    log.observe({ onAppend: () => resolve(), reset: () => resolve() }),
  )
}
