import { rangeAt, union } from '../../base/containers/ranges.js'
import { hasCode } from '../../base/errors.js'
import type { Batch } from '../batch.js'
import type { Archive } from '../log-store.js'
import { LogState } from '../state.js'
import { NO_WOUNDS } from './damage.js'

/**
 * Takes stranded records back in, as far as their parents have returned. Once nothing is missing it gives the state
 * without wounds.
 */
export async function heal(
  archive: Archive,
  source: object,
  commit: (fill: (batch: Batch) => Promise<void>) => Promise<void>,
): Promise<LogState | undefined> {
  const { wounds } = archive.state
  let complete = true
  for (const { from, to } of wounds.stranded) {
    for (let position = from; position < to; ) {
      const page = await archive.read(position, { stranded: true })
      const records = page.records.filter(({ start }) => rangeAt(wounds.stranded, start) && start < to)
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
  if (!complete || (await archive.locate(wounds.wanted)).includes(undefined) || archive.state.wounds !== wounds) {
    return undefined
  }
  return withoutWounds(archive)
}

/** The state in which nothing is stranded or missing any more. It ends one position later, after the note that says so. */
export function withoutWounds(archive: Archive): LogState {
  const { end, bytes, access, wounds } = archive.state
  const state = new LogState(archive.manifest.access)
  state.end = end + 1
  state.bytes = bytes
  state.wounds = { ...NO_WOUNDS, aside: union(wounds.aside, [{ from: end, to: state.end }]) }
  state.adopt(archive.state)
  state.learn(access.filter(({ position }) => !rangeAt(wounds.aside, position)))
  return state
}
