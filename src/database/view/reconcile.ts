// The problem: tables were built from one set of entries, and must show another. A revocation has voided some entries, or an
// undo has restored them, or another process has stored its tables at an earlier or a later point of the log.
//
// Each entry names its documents. So only the entries in the difference are read, and only their documents are replayed.
import { runMaybeAsync } from '../../base/async/maybe-async.js'
import { nextTurn } from '../../base/async/yielding.js'
import { union, without } from '../../base/containers/ranges.js'
import { DATABASE } from '../../base/limits.js'
import { orderKey } from '../../log/format/entry.js'
import { entriesIn } from '../../log/traversal.js'
import { Operation } from '../../stores/operation.js'
import { type Changeset, readChangeset } from '../merge/changeset.js'
import type { Coverage } from './coverage.js'
import { EditQueue, type Outcome, type WantedIndexes } from './edit-queue.js'
import type { Built } from './root.js'
import type { ViewStorage } from './view-storage.js'

/** Throws for an entry that must change nothing. */
export interface EntryRules {
  check(changeset: Changeset, actor: Operation['actor']): void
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
  rules?.check(changeset, operation.actor)
  return changeset
}

/**
 * Changes the tables to show `target`, and adds the entries that turn out to lack a key to its `pending`. Gives false if an
 * entry that must be withdrawn cannot be read. Then, and after a failure, the tables are of no use.
 */
export async function reconcile(built: Built, target: Coverage, context: ReconcileContext): Promise<boolean> {
  const { storage, rules, wanted } = context
  const { log, reader } = storage.replica
  const [has, wants] = [built.coverage.applied, target.applied]
  const { tables } = built
  let queue = new EditQueue()
  const settle = async (): Promise<void> => {
    const outcomes = await runMaybeAsync(queue.work(tables, context.findsConflicts ?? false, nextTurn))
    queue.commit(tables, outcomes, wanted)
    queue = new EditQueue()
    context.changed?.(outcomes)
    await storage.spill(tables)
  }
  for (const isAdded of [false, true]) {
    for await (const ref of entriesIn(log, isAdded ? without(wants, has) : without(has, wants), { visible: true })) {
      const operation = await reader.read(ref)
      if (typeof operation === 'string') {
        if (!isAdded) return false
        const waiting = [{ from: ref.position, to: ref.position + 1 }]
        target.pending.set(operation, union(target.pending.get(operation) ?? [], waiting))
      }
      if (!(operation instanceof Operation)) continue
      let changeset: Changeset
      try {
        // Taking back what was never applied does no harm, so that does not depend on the rules.
        changeset = changesetOf(operation, isAdded ? rules : undefined)
      } catch {
        continue
      }
      queue.push(changeset, orderKey(operation.header), operation.encodedValue.length, isAdded)
      if (queue.bytes < DATABASE.writeStepBytes) continue
      await settle()
      context.reached?.(ref.position + 1)
    }
    await settle()
  }
  return true
}
