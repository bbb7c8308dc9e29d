// The two ways in which a log's damage ends. scrub.ts describes recovery as a whole.

import { union, without } from '../../base/containers/ranges.js'
import { hasCode, PlaitError } from '../../base/errors.js'
import { admit } from '../admit.js'
import type { Batch } from '../batch.js'
import type { LogStore } from '../log-store.js'
import { FROM_STORAGE, type LogWriter } from '../log-writer.js'
import { LogRecord } from '../record.js'
import { LogState } from '../state.js'
import { computeAccessEffects } from '../validation/access-effects.js'
import { type DamageState, NO_DAMAGE } from './damage.js'

/** Appends again, at new positions, the stranded entries whose parents are back. Ends the damage if none is missing. */
export async function reattachStranded(writer: LogWriter): Promise<void> {
  const { logStore } = writer
  const { state } = logStore
  let isComplete = true
  const unlessParentIsMissing = (error: unknown): void => {
    if (!hasCode(error, 'MISSING_PARENT')) throw error
    isComplete = false
  }
  for (const { from, to } of state.damageState.stranded) {
    for (let position = from; position < to; ) {
      const page = await logStore.read(position, { visible: true })
      const records = page.records.filter(({ start }) => state.isStranded(start) && start < to)
      const addTo = async (batch: Batch): Promise<void> => {
        for (const { entries } of records)
          await admit(batch, entries, { source: FROM_STORAGE, isNeeded: () => true }).catch(unlessParentIsMissing)
      }
      for (const failure of (await writer.commit([{ addTo }])).failures.values()) throw failure
      position = page.next
    }
  }
  if (!isComplete || (await logStore.locate(state.damageState.missing)).includes(undefined)) return
  if (logStore.state !== state) return
  const { whole, damageRecord } = withoutDamage(logStore)
  await writer.storeRecovered(whole, [damageRecord], { index: [] })
}

/** Gives up the lost entries. One commit ends the damage, and stores the copies of stranded entries that `fill` makes. */
export async function replaceStranded(
  writer: LogWriter,
  damageState: DamageState,
  fill: (batch: Batch) => Promise<void>,
): Promise<void> {
  for (const { logStore } = writer; logStore.state.damageState === damageState; await writer.catchUp()) {
    const { whole, damageRecord } = withoutDamage(logStore)
    const batch = writer.newBatch(logStore.under(whole))
    await fill(batch)
    const { appended, index } = await batch.toRecords()
    const added = appended.map(({ record }) => record)
    const { access, scanned, resolved } = await computeAccessEffects(batch.logStore, added)
    for (const record of added) whole.advance(record)
    whole.learn(access)
    if (scanned) whole.adopt(scanned)
    if (resolved) whole.adoptPruning(resolved)
    if (await writer.storeRecovered(whole, [damageRecord, ...added], { index })) return
  }
  throw new PlaitError('DAMAGED', 'The store changed during the repair. Run it again')
}

/** The state with nothing stranded or missing, and the record that announces it. Old positions stay quarantined. */
function withoutDamage({ state, manifest }: LogStore): { whole: LogState; damageRecord: LogRecord } {
  const { end } = state
  const whole = new LogState(manifest)
  whole.end = end + 1
  whole.bytes = state.bytes
  whole.damageState = {
    ...NO_DAMAGE,
    quarantined: union(state.damageState.quarantined, [{ from: end, to: whole.end }]),
  }
  whole.adopt(state)
  whole.learn(state.access.filter(({ position }) => !state.isQuarantined(position)))
  whole.adoptPruning({
    missing: without(state.missing, state.damageState.quarantined),
    savedCheckpoints: state.checkpoints?.except(state.damageState.quarantined).saved ?? state.savedCheckpoints,
  })
  return { whole, damageRecord: LogRecord.ofDamage(manifest.id, end, whole.end, whole.damageState) }
}
