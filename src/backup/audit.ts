// Replays a stored log into an empty one, as if a peer had sent it, so that every rule is checked again.

import { ignore } from '../base/async/waiting.js'
import { covers, sizeOf } from '../base/containers/ranges.js'
import { isStorageFault, type PlaitError } from '../base/errors.js'
import type { Hash } from '../codec/cid.js'
import { ingest } from '../log/ingest.js'
import type { Log } from '../log/log.js'
import { LogStore } from '../log/log-store.js'
import { LogRecord, outsideParents } from '../log/record.js'
import type { Findings } from '../log/recovery/damage.js'
import { pagesOf, wrongRows } from '../log/recovery/scrub.js'
import type { LogState } from '../log/state.js'

/** One thing that is wrong with a store. */
export interface Problem {
  /** Only `manifest` and `entries` mean that data is at stake. The others can be worked out again from the entries. */
  part: 'manifest' | 'entries' | 'index' | 'state' | 'snapshot'
  message: string
  /** Set if it is the store's files that are at stake, and not its log. The `part` is then `entries`. */
  inFiles?: true
}

export interface Audit {
  problems: Problem[]
  findings: Findings
}

const entriesAt = (from: number, to: number): string =>
  to - from > 1 ? `The entries at positions ${from}-${to - 1} are` : `The entry at position ${from} is`

const outline = ({ digest, count, voidRanges, access, missing, checkpoints }: LogState): string =>
  [digest, count, sizeOf(voidRanges.void), access.length, sizeOf(missing), sizeOf(checkpoints?.pruned ?? [])].join()

/** `copy` is an empty log with the same manifest. */
export async function audit(log: Log, copy: Log, checked: (count: number) => void): Promise<Audit> {
  const { state, manifest, damage } = log
  const [end, { damageState }] = [log.boundary(), state]
  const expected = outline(state)
  const logStore = new LogStore(log.storage, manifest, state)
  const problems: Problem[] = damage ? [{ part: 'entries', message: damage.message }] : []
  const invalid: number[] = []
  const stranded: number[] = []
  const [inStranded, missing] = [new Set<Hash>(), new Set<Hash>()]
  let [reached, dependent, rows] = [0, 0, 0]

  const skipTo = (position: number): void => {
    if (!covers(damageState.quarantined, reached, position))
      problems.push({ part: 'entries', message: `${entriesAt(reached, position)} damaged or missing` })
    reached = position
  }
  const noteStranded = async ({ start, end, entries }: LogRecord): Promise<void> => {
    if (problems.length > 0) dependent += end - start
    else problems.push({ part: 'entries', message: `${entriesAt(start, end)} built on one that was never stored here` })
    stranded.push(end)
    const parents = outsideParents(entries).filter((hash) => !inStranded.has(hash))
    for (const [index, meta] of (await copy.locate(parents)).entries()) if (!meta) missing.add(parents[index])
    for (const { hash } of entries) inStranded.add(hash)
  }
  for await (const page of pagesOf(logStore, end)) {
    const records = page.flatMap((stored) =>
      state.isQuarantined(stored.end - 1) ? [] : (LogRecord.parse(manifest.id, stored) ?? []),
    )
    const taking = records.map((record) =>
      ingest(copy, record.pack, { source: log, isNeeded: () => true }).then(ignore, (error: PlaitError) => error),
    )
    const sound: LogRecord[] = []
    for (const [at, error] of (await Promise.all(taking)).entries()) {
      const record = records[at]
      if (error && isStorageFault(error)) throw error
      skipTo(record.start)
      reached = record.end
      checked(record.end - record.start)
      if (!error) sound.push(record)
      else if (error.code === 'MISSING_PARENT') await noteStranded(record)
      else {
        problems.push({
          part: 'entries',
          message: `${entriesAt(record.start, record.end)} not valid: ${error.message}`,
        })
        invalid.push(record.end)
      }
    }
    rows += (await wrongRows(logStore, sound)).length
  }
  skipTo(end)
  if (dependent > 0)
    problems.push({
      part: 'entries',
      message: `${dependent} more entries build on those, and cannot be checked without them`,
    })
  if (problems.length === 0 && outline(copy.state) !== expected) {
    problems.push({ part: 'state', message: 'The saved heads and void entries are not those that the entries give' })
  }
  if (rows > 0) problems.push({ part: 'index', message: `${rows} rows of the index are wrong or missing` })
  return { problems, findings: { invalid, stranded, missing: [...missing] } }
}
