// The problem: tables were built from one set of entries, and must show another. A revocation has voided some entries, or an
// undo has restored them, or a checkpoint has rewritten them, or another process has stored its tables at another point of the log.
//
// Each entry names its documents. So only the entries in the difference are read, and only their documents are replayed.
import type { Actor } from '../../access/permissions.js'
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { extend, intersection, type Range, union, without } from '../../base/containers/ranges.js'
import { DATABASE, LOCAL } from '../../base/limits.js'
import { equalBytes } from '../../codec/bytes.js'
import type { Hash } from '../../codec/cid.js'
import { orderKey } from '../../log/format/entry.js'
import { entriesIn } from '../../log/traversal.js'
import { Operation } from '../../stores/operation.js'
import type { ReadResult } from '../../stores/read-result.js'
import { type Changeset, readChangeset, type Step } from '../merge/changeset.js'
import type { Id } from '../merge/compare.js'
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
  /** The documents of `old` that `now` has not named so far, each with its number there. */
  const left = new Map<string, Map<Id, number>>()
  const oldOps: (Uint8Array | undefined)[] = []
  for (let at = 0; at < old.steps.length; at++) {
    const [collection, ids] = old.steps[at]
    const numbers = left.get(collection) ?? new Map<Id, number>()
    left.set(collection, numbers)
    for (const id of ids) numbers.set(id, oldOps.push(old.encodedOps?.[at]) - 1)
  }
  const [steps, indexes, encodedOps]: [Step[], number[], Uint8Array[]] = [[], [], []]
  for (let at = 0, count = 0; at < now.steps.length; at++) {
    const [collection, ids, ops] = now.steps[at]
    const numbers = left.get(collection)
    const bytes = now.encodedOps?.[at] as Uint8Array
    for (const id of ids) {
      const index = now.indexes?.[count] ?? count
      const was = numbers?.get(id)
      count++
      numbers?.delete(id)
      const isInPlace = was !== undefined && old.onceKey === now.onceKey && (old.indexes?.[was] ?? was) === index
      if (isInPlace && equalBytes(oldOps[was] as Uint8Array, bytes)) continue
      steps.push([collection, [id], ops])
      indexes.push(index)
      encodedOps.push(bytes)
    }
  }
  const gone = [...left].flatMap(([collection, ids]) => Array.from(ids.keys(), (id): Step => [collection, [id], []]))
  return [
    { ...old, steps: gone, encodedOps: [] },
    { ...now, steps, indexes, encodedOps },
  ]
}

/** Whether the read is an entry's own payload, from which no checkpoint has taken anything. */
const isWhole = (read: ReadResult): boolean => read instanceof Operation && !read.remnant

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
    for await (const ref of entriesIn(log, positions, { visible: true, maxBytes: LOCAL.stepBytes })) {
      const was = withdraws ? await reader.read(ref, { checkpoints: then }) : undefined
      if (typeof was === 'string') return false
      const is = adds ? await reader.read(ref, { checkpoints: now }) : undefined
      if (typeof is === 'string')
        extend(waiting.get(is) ?? (waiting.set(is, []).get(is) as Range[]), ref.position, ref.position + 1)
      if (isWhole(was) && isWhole(is)) continue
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
