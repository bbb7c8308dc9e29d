import { rangeAt, union } from '../../base/containers/ranges.js'
import { hasCode } from '../../base/errors.js'
import type { Batch } from '../batch.js'
import type { LogStore } from '../log-store.js'
import { LogState } from '../state.js'
import { NO_DAMAGE } from './damage.js'

/**
 * Appends again, at new positions, the stranded entries whose parents are back. If nothing is missing after that, it
 * returns the undamaged state for the caller to store. scrub.ts describes recovery as a whole.
 */
export async function reattachStranded(
  logStore: LogStore,
  source: object,
  commit: (fill: (batch: Batch) => Promise<void>) => Promise<void>,
): Promise<LogState | undefined> {
  const { damageState } = logStore.state
  let complete = true
  for (const { from, to } of damageState.stranded) {
    for (let position = from; position < to; ) {
      const page = await logStore.read(position, { stranded: true })
      const records = page.records.filter(({ start }) => rangeAt(damageState.stranded, start) && start < to)
      await commit(async (batch) => {
        for (const { entries } of records) {
          await batch
            .admit(entries, source, () => true)
            .catch((error: unknown) => {
              if (!hasCode(error, 'MISSING_PARENT')) throw error
              complete = false
            })
        }
      })
      position = page.next
    }
  }
  if (
    !complete ||
    (await logStore.locate(damageState.wanted)).includes(undefined) ||
    logStore.state.damageState !== damageState
  ) {
    return undefined
  }
  return withoutDamage(logStore)
}

/**
 * The state with nothing stranded or missing. The old positions stay quarantined. The state ends one position later
 * than the current one, to make room for the damage record that announces it.
 */
export function withoutDamage(logStore: LogStore): LogState {
  const { end, bytes, access, damageState } = logStore.state
  const state = new LogState(logStore.manifest.access)
  state.end = end + 1
  state.bytes = bytes
  state.damageState = { ...NO_DAMAGE, quarantined: union(damageState.quarantined, [{ from: end, to: state.end }]) }
  state.adopt(logStore.state)
  state.learn(access.filter(({ position }) => !rangeAt(damageState.quarantined, position)))
  return state
}
