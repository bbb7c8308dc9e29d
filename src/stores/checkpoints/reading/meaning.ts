// What an entry means in a log that has checkpoints: rules 5 to 7 of docs/checkpoints.md.
import { rangeAt } from '../../../base/containers/ranges.js'
import type { Hash } from '../../../codec/cid.js'
import type { Checkpoint, Checkpoints } from '../../../log/checkpoints/checkpoints.js'
import type { EntryRef } from '../../../log/record.js'
import { CARRIER, Operation } from '../../operation.js'
import type { PayloadReader, ReadResult } from '../../read-result.js'
import type { ViewState } from '../../views/view.js'
import type { Rewriter, Rewritten } from '../types.js'
import { carriedAt } from './carriers.js'
import { rewriterOf } from './rewriters.js'

/** An entry's payload or remnant, before any bar. `source` is the checkpoint that has pruned it. */
export async function contentOf(
  reader: PayloadReader,
  ref: EntryRef,
  checkpoints: Checkpoints | undefined,
): Promise<{ read: ReadResult; source?: Checkpoint | undefined }> {
  if (!checkpoints || !rangeAt(checkpoints.pruned, ref.position))
    return { read: await reader.readPayload(ref, { checkpoints }) }
  const { checkpoint: source, carrier } = checkpoints.sourceOf(ref.position) ?? {}
  const carried = carrier === undefined ? {} : await carriedAt(reader, carrier, { checkpoints })
  if (typeof carried === 'string') return { read: carried, source }
  const remnant = carried.remnants?.get(ref.record.entryAt(ref.position).hash)
  return { read: remnant && reader.remnantOf(ref, remnant), source }
}

/** The ids of each erasure, or the key that one of them waits for. */
export async function idsOf(
  reader: PayloadReader,
  erasures: readonly Checkpoint[],
  checkpoints: Checkpoints | undefined,
): Promise<Map<Checkpoint, ReadonlySet<string>> | Hash> {
  const ids = new Map<Checkpoint, ReadonlySet<string>>()
  for (const erasure of erasures) {
    const carried = await carriedAt(reader, erasure.extra as number, { checkpoints })
    if (typeof carried === 'string') return carried
    if (carried.erased) ids.set(erasure, carried.erased)
  }
  return ids
}

export function withoutIds(rewriter: Rewriter, operation: Operation, isErased: (id: string) => boolean): Rewritten {
  const left = rewriter.without?.(operation, isErased) ?? 'same'
  return left instanceof Uint8Array && !rewriter.isValid(operation) ? 'nothing' : left
}

export async function readThroughCheckpoints(
  reader: PayloadReader,
  ref: EntryRef,
  checkpoints: Checkpoints,
): Promise<ReadResult> {
  const { read, source } = await contentOf(reader, ref, checkpoints)
  if (!(read instanceof Operation)) return read
  if (read.op === CARRIER) return undefined
  const ids = await idsOf(reader, checkpoints.barsIn(ref, source), checkpoints)
  if (typeof ids === 'string') return ids
  const sets = [...ids.values()]
  const left =
    sets.length > 0 ? withoutIds(await rewriterOf(reader), read, (id) => sets.some((set) => set.has(id))) : 'same'
  return left === 'same' ? read : left === 'nothing' ? undefined : reader.remnantOf(ref, left)
}

/** Starts a new view from the summaries. One that cannot be read yet is noted among the entries that wait. */
export async function applySummaries(
  reader: PayloadReader,
  { view, pending }: ViewState,
  checkpoints: Checkpoints,
): Promise<void> {
  for (const position of checkpoints.summaries) {
    const carried = await carriedAt(reader, position, { checkpoints })
    // Any position will do, since the view is built anew when the key or the payload comes.
    if (typeof carried === 'string') pending.set(carried, [{ from: 0, to: 1 }])
    else if (carried.summary) view.applySummary?.(carried.summary)
  }
}
