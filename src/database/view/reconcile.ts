// The problem: tables were built from one set of entries, and must show another. A revocation has voided some entries, or an
// undo has restored them, or a checkpoint has rewritten them, or another process has stored its tables at another point of the log.
//
// Each entry names its documents. So only the entries in the difference are read, and only their documents are replayed.
import type { Actor } from '../../access/permissions.js'
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { extend, intersection, type Range, union, without } from '../../base/containers/ranges.js'
import { DATABASE } from '../../base/limits.js'
import { equalBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { orderKey } from '../../log/format/entry.js'
import { entriesIn } from '../../log/traversal.js'
import { Operation } from '../../stores/operation.js'
import type { ReadResult } from '../../stores/read-result.js'
import { type Changeset, readChangeset, type Step } from '../merge/changeset.js'
import { erasedIdOf } from '../pruning/erased-id.js'
import type { Coverage } from './coverage.js'
import { EditQueue, type Outcome, type WantedIndexes } from './edit-queue.js'
import type { Built } from './root.js'
import type { ViewStorage } from './view-storage.js'

/** Throws for an entry that must change nothing. */
export interface EntryRules {
  check(changeset: Changeset, actor: Actor | undefined): void
}

export interface ReconcileContext {
  readonly storage: ViewStorage
  readonly rules: EntryRules | undefined
  readonly wanted: WantedIndexes
  readonly findsConflicts?: boolean
  changed?(outcomes: readonly Outcome[]): void
  /** It has read the log up to this position. */
  reached?(position: number): void
}

/** Throws for an operation that changes nothing. */
export function changesetOf(operation: Operation, rules: EntryRules | undefined): Changeset {
  const changeset = readChangeset(operation)
  // The admin who made a remnant has judged the whole entry. A part of it may look as if it broke a rule.
  if (!operation.remnant) rules?.check(changeset, operation.actor)
  return changeset
}

/** Gives nothing for an entry that changes nothing. */
function changesetIn(read: ReadResult, rules: EntryRules | undefined): Changeset | undefined {
  try {
    return read instanceof Operation ? changesetOf(read, rules) : undefined
  } catch {
    return undefined
  }
}

/**
 * What to withdraw and what to add, for an entry that meant `old` and now means `now`. An added edit takes the place of the
 * earlier one. The documents that it has not changed for, which after an erasure are nearly all, are in neither.
 */
function difference(old: Changeset, now: Changeset): [withdrawn: Changeset, added: Changeset] {
  const editsIn = ({ steps, indexes, encodedOps = [] }: Changeset): Map<string, [Step, number, Uint8Array]> => {
    const edits = new Map<string, [Step, number, Uint8Array]>()
    for (const [at, [collection, ids, ops]] of steps.entries())
      for (const id of ids)
        edits.set(erasedIdOf(collection, id), [
          [collection, [id], ops],
          indexes?.[edits.size] ?? edits.size,
          encodedOps[at],
        ])
    return edits
  }
  const [before, after] = [editsIn(old), editsIn(now)]
  const gone = [...before].flatMap(([document, [step]]) => (after.has(document) ? [] : [step]))
  const changed = [...after].flatMap(([document, edit]) => {
    const was = before.get(document)
    return was && old.onceKey === now.onceKey && was[1] === edit[1] && equalBytes(was[2], edit[2]) ? [] : [edit]
  })
  return [
    { ...old, steps: gone, encodedOps: [] },
    {
      ...now,
      steps: changed.map(([step]) => step),
      indexes: changed.map(([, index]) => index),
      encodedOps: changed.map(([, , bytes]) => bytes),
    },
  ]
}

/**
 * Changes the tables to show `target`, and adds the entries that turn out to lack a key or a payload to its `pending`. Gives false
 * if an entry that must be withdrawn cannot be read. Then, and after a failure, the tables are of no use.
 */
export async function reconcile(built: Built, target: Coverage, context: ReconcileContext): Promise<boolean> {
  const { storage, rules, wanted } = context
  const { log, reader } = storage.replica
  const [has, wants] = [built.coverage.applied, target.applied]
  const { checkpoints } = log.state
  const [then, now] = [checkpoints?.under(built.coverage.basis), checkpoints?.under(target.basis)]
  if ((!then && built.coverage.basis.length > 0 && has.length > 0) || (!now && target.basis.length > 0)) return false
  const rewritten = intersection(now?.differenceFrom(then, target.position) ?? [], intersection(has, wants))
  const { tables } = built
  const waited: Map<Hash, Range[]>[] = []
  let queue = new EditQueue()
  const settle = async (): Promise<void> => {
    const outcomes = await runMaybeAsync(queue.work(tables, context.findsConflicts ?? false, nextTurn))
    queue.commit(tables, outcomes, wanted)
    queue = new EditQueue()
    context.changed?.(outcomes)
    await storage.spill(tables)
  }
  const passes = [
    { positions: without(has, wants), withdraws: true, adds: false },
    { positions: rewritten, withdraws: true, adds: true },
    { positions: without(wants, has), withdraws: false, adds: true },
  ]
  for (const { positions, withdraws, adds } of passes) {
    // Positions rise only within a pass.
    const waiting = new Map<Hash, Range[]>()
    waited.push(waiting)
    for await (const ref of entriesIn(log, positions, { visible: true })) {
      const was = withdraws ? await reader.read(ref, { checkpoints: then }) : undefined
      if (typeof was === 'string') return false
      const is = adds ? await reader.read(ref, { checkpoints: now }) : undefined
      if (typeof is === 'string')
        extend(waiting.get(is) ?? (waiting.set(is, []).get(is) as Range[]), ref.position, ref.position + 1)
      // Taking back what was never applied does no harm, so that need not depend on the rules.
      const [old, fresh] = [changesetIn(was, adds ? rules : undefined), changesetIn(is, rules)]
      const [withdrawn, added] = old && fresh ? difference(old, fresh) : [old, fresh]
      const sizeOf = (read: ReadResult): number => (read as Operation).encodedValue.length
      if (withdrawn) queue.push(withdrawn, orderKey(ref.entry), sizeOf(was), false)
      if (added) queue.push(added, orderKey(ref.entry), sizeOf(is), true)
      if (queue.bytes < DATABASE.writeStepBytes) continue
      await settle()
      context.reached?.(ref.position + 1)
    }
    if (positions.length > 0) await settle()
  }
  for (const [id, ranges] of waited.flatMap((waiting) => [...waiting]))
    target.pending.set(id, union(target.pending.get(id) ?? [], ranges))
  return true
}
